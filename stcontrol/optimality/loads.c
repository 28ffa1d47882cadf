/* ∫ f v for each hat v, and ∫ f². It follows lanes.h. POINTWISE is the code of f at a point. */

/* `measures` weigh the cells. The datum need not exist on one that has none. */
void integrate(
    long count, const INDEX *cells, const double *points, const double *measures,
    const double *restrict numbers, double *loads, double *square
) {
    for (long first = 0; first < count; first += LANES) {
        const Lanes s = lanes_from(first, count, cells);
        V x[AXES][NODES], f[NODES], own[CORNERS], sum = {0};
        int counts = 0;
        for (int l = 0; l < s.count; l++) counts |= measures[first + l] != 0;
        if (!counts) continue;
        EACH_AXIS(a) {
            EACH(i) own[i] = at_corner(&s, i, points, AXES, a);
            at_nodes(own, x[a]);
        }
        EACH_POINT(NODES) { POINTWISE }
        UNROLLED(n, NODES) sum += rule[n].weight * f[n] * f[n];
        tested(f, own);
        for (int l = 0; l < s.count; l++) if (measures[first + l] != 0) {
            *square += measures[first + l] * sum[l];
            EACH(i) loads[s.corners[l][i]] += measures[first + l] * own[i][l];
        }
    }
}
