/* ∫ f v for each hat v, and ∫ f², by a rule with so many NODES on cells with so many AXES.
 *
 * POINTWISE is the code of f at the node n. Its loop is plain, so that the compiler can turn to the
 * vector forms of exp and its like.
 */
#include <math.h>
#include <stddef.h>

#define CORNERS (AXES + 1)
#define EACH(i) _Pragma("GCC unroll 5") for (int i = 0; i < CORNERS; i++)
#define EACH_NODE(n) for (int n = 0; n < NODES; n++)

/* `rule` has the weights of the nodes, and then each hat at them. `measures` weigh the cells. */
void integrate(
    long count, const INDEX *cells, const double *points, const double *measures,
    const double rule[restrict][NODES], const double *restrict numbers, double *loads, double *square
) {
    for (long c = 0; c < count; c++) {
        const INDEX *corners = cells + CORNERS * c;
        double x[AXES][NODES], f[NODES], sum = 0;
        if (measures[c] == 0) continue;
        for (int a = 0; a < AXES; a++) {
            double own[CORNERS];
            EACH(i) own[i] = points[(size_t)AXES * corners[i] + a];
            EACH_NODE(n) {
                x[a][n] = 0;
                EACH(i) x[a][n] += rule[1 + i][n] * own[i];
            }
        }
        _Pragma("GCC unroll 1") EACH_NODE(n) { POINTWISE }
        EACH_NODE(n) sum += rule[0][n] * f[n] * f[n], f[n] *= rule[0][n];
        *square += measures[c] * sum;
        EACH(i) {
            double load = 0;
            EACH_NODE(n) load += rule[1 + i][n] * f[n];
            loads[corners[i]] += measures[c] * load;
        }
    }
}
