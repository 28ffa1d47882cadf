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

/* Add an equal share of each cell's integral to its vertices. */
void shares(long count, const INDEX *cells, const double *integrals, double *nodal) {
    for (long c = 0; c < count; c++) {
        const double share = integrals[c] / CORNERS;
        if (share != 0) EACH_CORNER nodal[*v] += share;
    }
}
