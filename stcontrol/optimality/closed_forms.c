/* The integrals over cells of equations.py, for one number κ and a polynomial R.
 *
 * AXES is d + 1. R has TERMS coefficients. STATE and ADJOINT are the columns of the unknowns.
 * Each V holds LANES cells.
 */
#include <stddef.h>

#define LANES 4
#define CORNERS (AXES + 1)
#define INLINE static inline __attribute__((always_inline))
#define EACH(i) _Pragma("GCC unroll 4") for (int i = 0; i < CORNERS; i++)
#define EACH_AXIS(a) _Pragma("GCC unroll 3") for (int a = 0; a < AXES; a++)
#define EACH_LANE(l) _Pragma("GCC unroll 4") for (int l = 0; l < LANES; l++)

typedef double V __attribute__((vector_size(8 * LANES)));
typedef long long Mask __attribute__((vector_size(8 * LANES)));

typedef struct {
    long cells, owned, nodes; /* Cells, owned vertices, and nodes of the rule. */
    const INDEX *corners;
    const double *points, *unknowns;
    const double *rule;     /* For each node its weight, and the hats there. */
    const double *reaction; /* The coefficients of R, R′ and R″, from the highest. */
    const double *observed; /* χ on each cell, or NULL for everywhere the number chi. */
    double chi, kappa;
} Data;

typedef struct {
    const INDEX *starts, *columns;
    double *values;
} Rows;

typedef struct {
    int count;
    const INDEX *corners[LANES];
    V u[CORNERS], p[CORNERS], gradient[CORNERS][AXES], volume, chi;
} Cells;

INLINE V of_cells(const double *values, long first, int count) {
    V result;
    EACH_LANE(l) result[l] = values[first + (l < count ? l : 0)];
    return result;
}

INLINE V at_corner(const Cells *c, int i, const double *values, int width, int column) {
    V result;
    EACH_LANE(l) result[l] = values[(size_t)width * c->corners[l][i] + column];
    return result;
}

INLINE V positive_part(V x) { return (V)((Mask)x & (x > 0)); }

INLINE V modulus(V x) { return positive_part(x) + positive_part(-x); }

INLINE void fetch(const Data *k, long first, Cells *c) {
    V edge[AXES][AXES], det = {0};
    c->count = k->cells - first < LANES ? k->cells - first : LANES;
    EACH_LANE(l) c->corners[l] = k->corners + CORNERS * (first + (l < c->count ? l : 0));
    EACH(i) {
        c->u[i] = at_corner(c, i, k->unknowns, 2, STATE);
        c->p[i] = at_corner(c, i, k->unknowns, 2, ADJOINT);
    }
    EACH_AXIS(i) EACH_AXIS(a)
        edge[i][a] = at_corner(c, i + 1, k->points, AXES, a) - at_corner(c, 0, k->points, AXES, a);
    EACH_AXIS(i) EACH_AXIS(a) { /* The cofactors. */
#if AXES == 2
        c->gradient[i + 1][a] = i == a ? edge[1 - i][1 - a] : -edge[1 - i][1 - a];
#else
        const V *e = edge[(i + 1) % 3], *f = edge[(i + 2) % 3];
        c->gradient[i + 1][a] = e[(a + 1) % 3] * f[(a + 2) % 3] - e[(a + 2) % 3] * f[(a + 1) % 3];
#endif
    }
    EACH_AXIS(a) det += edge[0][a] * c->gradient[1][a];
    const V inverse = 1 / det;
    EACH_AXIS(a) {
        c->gradient[0][a] = (V){0};
        EACH_AXIS(i) c->gradient[0][a] -= c->gradient[i + 1][a] *= inverse;
    }
    c->volume = modulus(det) / (AXES == 2 ? 2 : 6);
    c->chi = k->observed ? of_cells(k->observed, first, c->count) : (V){0} + k->chi;
}

INLINE V at_node(const double *hats, const V *values) {
    V result = {0};
    EACH(i) result += hats[i] * values[i];
    return result;
}

/* R, or its first or second derivative. */
INLINE V reaction(const Data *k, int order, V u) {
    const double *coefficients = k->reaction + order * TERMS;
    V result = (V){0} + coefficients[order];
    _Pragma("GCC unroll 8") for (int n = order + 1; n < TERMS; n++) result = result * u + coefficients[n];
    return result;
}

/* A(hat j, hat i), over the volume. */
INLINE V heat(const Data *k, const Cells *c, int j, int i) {
    V product = {0};
    EACH_AXIS(a) if (a < AXES - 1) product += c->gradient[j][a] * c->gradient[i][a];
    return c->gradient[j][AXES - 1] / CORNERS + k->kappa * product;
}

INLINE void add_to_rows(const Cells *c, const V *state, const V *adjoint, double *rows) {
    for (int l = 0; l < c->count; l++) EACH(i) {
        double *row = rows + 2 * (size_t)c->corners[l][i];
        row[STATE] += c->volume[l] * state[i][l];
        row[ADJOINT] += c->volume[l] * adjoint[i][l];
    }
}

/* state_form and adjoint_form. */
void left_sides(const Data *k, const double *z, double *rows) {
    for (long first = 0; first < k->cells; first += LANES) {
        Cells c;
        V state[CORNERS], adjoint[CORNERS];
        fetch(k, first, &c);
        EACH(i) {
            state[i] = -of_cells(z, first, c.count) / CORNERS;
            adjoint[i] = (V){0};
            EACH(j) {
                state[i] += heat(k, &c, j, i) * c.u[j];
                adjoint[i] += heat(k, &c, i, j) * c.p[j];
            }
        }
        for (int n = 0; n < k->nodes; n++) {
            const double weight = k->rule[n * (CORNERS + 1)], *hats = k->rule + n * (CORNERS + 1) + 1;
            const V u = at_node(hats, c.u), p = at_node(hats, c.p);
            const V value = weight * reaction(k, 0, u);
            const V pull = weight * (reaction(k, 1, u) * p - c.chi * u);
            EACH(i) {
                state[i] += hats[i] * value;
                adjoint[i] += hats[i] * pull;
            }
        }
        add_to_rows(&c, state, adjoint, rows);
    }
}

/* The form of System.stays_linear, on so many cells. `unknowns` has δu in the place of p. */
void straying(const Data *k, long cells, double rate, double *sum) {
    for (long first = 0; first < cells; first += LANES) {
        Cells c;
        V total = {0};
        fetch(k, first, &c);
        for (int n = 0; n < k->nodes; n++) {
            const double weight = k->rule[n * (CORNERS + 1)], *hats = k->rule + n * (CORNERS + 1) + 1;
            const V u = at_node(hats, c.u), step = at_node(hats, c.p), slope = reaction(k, 1, u);
            const V remainder = reaction(k, 0, u + step) - reaction(k, 0, u) - slope * step;
            const V linear = (modulus(slope) + rate) * step;
            total += weight * (remainder * remainder - linear * linear / 4);
        }
        for (int l = 0; l < c.count && first + l < cells; l++) *sum += c.volume[l] * total[l];
    }
}

/* derivative, with the adjoint equation times `scale`, added to the owned rows of a BAIJ matrix.
 *
 * Its two `parts` have the columns of this rank and those of others. `halo` has the column in the
 * second of each vertex of the halo. A block is stored by columns.
 */
void derivative(
    const Data *k, const double *gain, double scale, double theta, double sigma,
    const INDEX *halo, const Rows *parts
) {
    for (long first = 0; first < k->cells; first += LANES) {
        Cells c;
        V slope[CORNERS][CORNERS] = {0}, curvature[CORNERS][CORNERS] = {0};
        V blocks[CORNERS][CORNERS][4];
        fetch(k, first, &c);
        for (int n = 0; n < k->nodes; n++) {
            const double weight = k->rule[n * (CORNERS + 1)], *hats = k->rule + n * (CORNERS + 1) + 1;
            const V u = at_node(hats, c.u), exact = c.chi - reaction(k, 2, u) * at_node(hats, c.p);
            const V damped = weight * (exact + theta * positive_part(c.chi / 2 - exact) + sigma);
            const V rate = weight * reaction(k, 1, u);
            EACH(i) EACH(j) if (j <= i) {
                slope[i][j] += hats[i] * hats[j] * rate;
                curvature[i][j] += hats[i] * hats[j] * damped;
            }
        }
        const V control = of_cells(gain, first, c.count) / (CORNERS * CORNERS);
        EACH(i) EACH(j) {
            const int high = i > j ? i : j, low = i + j - high;
            V *block = blocks[i][j];
            block[STATE + 2 * STATE] = c.volume * (heat(k, &c, j, i) + slope[high][low]);
            block[STATE + 2 * ADJOINT] = c.volume * control;
            block[ADJOINT + 2 * STATE] = -scale * c.volume * curvature[high][low];
            block[ADJOINT + 2 * ADJOINT] = scale * c.volume * (heat(k, &c, i, j) + slope[high][low]);
        }
        for (int l = 0; l < c.count; l++) EACH(i) {
            const INDEX row = c.corners[l][i];
            if (row >= k->owned) continue;
            long place = parts[0].starts[row];
            EACH(j) {
                const INDEX column = c.corners[l][j];
                double *block;
                if (column < k->owned) {
                    if (parts[0].columns[place] > column) place = parts[0].starts[row];
                    while (parts[0].columns[place] < column) place++;
                    block = parts[0].values + 4 * place;
                } else {
                    long other = parts[1].starts[row];
                    while (parts[1].columns[other] < halo[column - k->owned]) other++;
                    block = parts[1].values + 4 * other;
                }
                for (int e = 0; e < 4; e++) block[e] += blocks[i][j][e][l];
            }
        }
    }
}
