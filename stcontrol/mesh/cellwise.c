/* From the values of a P1 function to the cells, and back. Each of the `cells` lists its CORNERS. */

#define EACH_CORNER for (const INDEX *v = cells + c * CORNERS; v < cells + (c + 1) * CORNERS; v++)

void means(long count, const INDEX *cells, const double *nodal, double *result) {
    for (long c = 0; c < count; c++) {
        double sum = 0;
        EACH_CORNER sum += nodal[*v];
        result[c] = sum / CORNERS;
    }
}

void mean_squares(long count, const INDEX *cells, const double *nodal, double *result) {
    for (long c = 0; c < count; c++) {
        double sum = 0, squares = 0;
        EACH_CORNER sum += nodal[*v], squares += nodal[*v] * nodal[*v];
        result[c] = (squares + sum * sum) / (CORNERS * (CORNERS + 1));
    }
}

/* The determinant of each cell's edges, with a P1 function in the place of time. The `points` have
 * their own table of `corners`. Fewer axes than four are filled up with those of the identity. */
void determinants(
    long count, const INDEX *cells, const double *nodal, const INDEX *corners, const double *points,
    double *result
) {
    enum { AXES = CORNERS - 1 };
    for (long c = 0; c < count; c++) {
        const INDEX *v = cells + c * CORNERS, *w = corners + c * CORNERS;
        double e[4][4] = {{1}, {0, 1}, {0, 0, 1}, {0, 0, 0, 1}};
        for (int i = 0; i < AXES; i++) {
            for (int a = 0; a < AXES - 1; a++)
                e[i][a] = points[(long)AXES * w[i + 1] + a] - points[(long)AXES * w[0] + a];
            e[i][AXES - 1] = nodal[v[i + 1]] - nodal[v[0]];
        }
#define MINOR(i, a, b) (e[i][a] * e[i + 1][b] - e[i][b] * e[i + 1][a])
#define PAIR(a, b, c, d) (MINOR(0, a, b) * MINOR(2, c, d) + MINOR(0, c, d) * MINOR(2, a, b))
        result[c] = PAIR(0, 1, 2, 3) - PAIR(0, 2, 1, 3) + PAIR(0, 3, 1, 2);
    }
}

/* Add an equal share of each cell's integral to its vertices. */
void shares(long count, const INDEX *cells, const double *integrals, double *nodal) {
    for (long c = 0; c < count; c++) {
        const double share = integrals[c] / CORNERS;
        if (share != 0) EACH_CORNER nodal[*v] += share;
    }
}
