/* The integrals over cells that closed_forms.py states.
 *
 * AXES is d + 1. STATE and ADJOINT are the columns of the unknowns. UPWIND has a bit for each of
 * the COMPONENTS that is tested with v + drift·∇v, and VARYING for each whose offset is no number.
 * POINTWISE is the code of R, R′ and the reaction's curvature, for the lane l. Each V holds LANES
 * cells.
 */
#include <math.h>
#include <stddef.h>

#define LANES 4
#define MOST_NODES 30
#define CORNERS (AXES + 1)
#define WIDTH (2 * COMPONENTS)
#define INLINE static inline __attribute__((always_inline))
#define UP_TO(n, i) _Pragma("GCC unroll 5") for (int i = 0; i < n; i++)
#define EACH(i) UP_TO(CORNERS, i)
#define EACH_AXIS(a) UP_TO(AXES, a)
#define EACH_LANE(l) UP_TO(LANES, l)
#define EACH_PART(c) UP_TO(COMPONENTS, c)
#define EACH_NODE(weight, hats) \
    for (const double *weight = k->rule, *hats = weight + 1; \
         weight < k->rule + k->nodes * (CORNERS + 1); weight += CORNERS + 1, hats += CORNERS + 1)

typedef double V __attribute__((vector_size(8 * LANES)));
typedef long long Mask __attribute__((vector_size(8 * LANES)));

typedef struct {
    long slot;              /* Its column in the control, or −1. */
    const double *drift;    /* A vector on each cell. */
    const double *observed; /* χ on each cell, or NULL for everywhere the number chi. */
    double chi, tracked;    /* The second is 1 if the term χ u q is computed here, and else 0. */
    double kappa, size;
    const double *offsets; /* At each vertex, or NULL for everywhere the number offset. */
    double offset;
} Component;

typedef struct {
    long cells, owned, nodes; /* Cells, owned vertices, and nodes of the rule. */
    const INDEX *corners;
    const double *points, *unknowns;
    const double *rule;    /* For each node its weight, and the hats there. */
    const double *numbers; /* Those of the reaction. */
    const double *control; /* z or its slope, with so many `controls` on each cell. */
    long controls;
    Component of[COMPONENTS];
} Data;

typedef struct {
    const INDEX *starts, *columns;
    double *values;
} Rows;

typedef struct {
    long first;
    int count;
    const INDEX *corners[LANES];
    V x[AXES][CORNERS], gradient[CORNERS][AXES], volume;
    V u[COMPONENTS][CORNERS], p[COMPONENTS][CORNERS], chi[COMPONENTS];
    V shift[COMPONENTS][CORNERS]; /* drift·∇ of each hat. */
    V offsets[COMPONENTS][CORNERS];
} Cells;

typedef struct {
    V u[COMPONENTS], unknown[COMPONENTS]; /* The state with its offset, and without. */
    V p[COMPONENTS];                      /* As the scheme tests with it. */
    V x[AXES], chi[COMPONENTS];
    V value[COMPONENTS], jacobian[COMPONENTS][COMPONENTS], curvature[COMPONENTS][COMPONENTS];
} Point;

INLINE V of_cells(const Cells *s, const double *values, long width, long column) {
    V result;
    EACH_LANE(l) result[l] = values[width * (s->first + (l < s->count ? l : 0)) + column];
    return result;
}

INLINE V at_corner(const Cells *s, int i, const double *values, int width, int column) {
    V result;
    EACH_LANE(l) result[l] = values[(size_t)width * s->corners[l][i] + column];
    return result;
}

INLINE V of_control(const Data *k, const Cells *s, int c) {
    return k->of[c].slot >= 0 ? of_cells(s, k->control, k->controls, k->of[c].slot) : (V){0};
}

INLINE V modulus(V x) { return (V)((Mask)x & ~(1ULL << 63)); }

INLINE void fetch(const Data *k, long first, Cells *s) {
    V edge[AXES][AXES], det = {0};
    s->first = first;
    s->count = k->cells - first < LANES ? k->cells - first : LANES;
    EACH_LANE(l) s->corners[l] = k->corners + CORNERS * (first + (l < s->count ? l : 0));
    EACH_AXIS(a) EACH(i) s->x[a][i] = at_corner(s, i, k->points, AXES, a);
    EACH_AXIS(i) EACH_AXIS(a) edge[i][a] = s->x[a][i + 1] - s->x[a][0];
    EACH_AXIS(i) EACH_AXIS(a) { /* The cofactors. */
#if AXES == 2
        s->gradient[i + 1][a] = i == a ? edge[1 - i][1 - a] : -edge[1 - i][1 - a];
#elif AXES == 4
        const V *e = edge[(i + 1) % 4], *f = edge[(i + 2) % 4], *g = edge[(i + 3) % 4];
        const int b = (a + 1) % 4, c = (a + 2) % 4, d = (a + 3) % 4;
        const V minor = e[b] * (f[c] * g[d] - f[d] * g[c]) + e[c] * (f[d] * g[b] - f[b] * g[d])
                        + e[d] * (f[b] * g[c] - f[c] * g[b]);
        s->gradient[i + 1][a] = (i + a) % 2 ? -minor : minor;
#else
        const V *e = edge[(i + 1) % 3], *f = edge[(i + 2) % 3];
        s->gradient[i + 1][a] = e[(a + 1) % 3] * f[(a + 2) % 3] - e[(a + 2) % 3] * f[(a + 1) % 3];
#endif
    }
    EACH_AXIS(a) det += edge[0][a] * s->gradient[1][a];
    const V inverse = 1 / det;
    EACH_AXIS(a) {
        s->gradient[0][a] = (V){0};
        EACH_AXIS(i) s->gradient[0][a] -= s->gradient[i + 1][a] *= inverse;
    }
    s->volume = modulus(det) / (AXES == 2 ? 2 : AXES == 3 ? 6 : 24);
    EACH_PART(c) {
        const Component *own = k->of + c;
        s->chi[c] = own->observed ? of_cells(s, own->observed, 1, 0) : (V){0} + own->chi;
        EACH(i) {
            s->u[c][i] = at_corner(s, i, k->unknowns, WIDTH, 2 * c + STATE);
            s->p[c][i] = at_corner(s, i, k->unknowns, WIDTH, 2 * c + ADJOINT);
            s->shift[c][i] = (V){0};
            if (UPWIND >> c & 1)
                EACH_AXIS(a) s->shift[c][i] += of_cells(s, own->drift, AXES, a) * s->gradient[i][a];
            if (VARYING >> c & 1) s->offsets[c][i] = at_corner(s, i, own->offsets, 1, 0);
        }
    }
}

INLINE V at_node(const double *hats, const V *values) {
    V result = {0};
    EACH(i) result += hats[i] * values[i];
    return result;
}

INLINE void react(const double *numbers, Point *r) {
    EACH_LANE(l) { POINTWISE }
}

INLINE void evaluate(const Data *k, const Cells *s, const double *hats, Point *r) {
    EACH_AXIS(a) r->x[a] = at_node(hats, s->x[a]);
    EACH_PART(c) {
        r->chi[c] = s->chi[c];
        r->unknown[c] = at_node(hats, s->u[c]);
        r->u[c] = r->unknown[c] + k->of[c].offset;
        if (VARYING >> c & 1) r->u[c] += at_node(hats, s->offsets[c]);
        r->p[c] = at_node(hats, s->p[c]);
        EACH(i) r->p[c] += s->shift[c][i] * s->p[c][i];
    }
    react(k->numbers, r);
}

/* The mean of a hat, as the scheme tests with it. */
INLINE V share(const Cells *s, int c, int i) { return 1.0 / CORNERS + s->shift[c][i]; }

/* A(hat j, hat i), over the volume. */
INLINE V heat(const Data *k, const Cells *s, int c, int j, int i) {
    V product = {0};
    EACH_AXIS(a) if (a < AXES - 1) product += s->gradient[j][a] * s->gradient[i][a];
    return s->gradient[j][AXES - 1] * share(s, c, i) + k->of[c].kappa * product;
}

/* state_form and adjoint_form. */
void left_sides(const Data *k, double *rows) {
    for (long first = 0; first < k->cells; first += LANES) {
        Cells s;
        V state[COMPONENTS][CORNERS], adjoint[COMPONENTS][CORNERS];
        fetch(k, first, &s);
        EACH_PART(c) {
            const V force = of_control(k, &s, c);
            V of_u[AXES] = {0}, of_p[AXES] = {0}; /* κ∇ₓ, and last ∂t u and the mean of p. */
            EACH(i) {
                EACH_AXIS(a) of_u[a] += s.gradient[i][a] * s.u[c][i];
                EACH_AXIS(a) of_p[a] += (a < AXES - 1 ? s.gradient[i][a] : share(&s, c, i)) * s.p[c][i];
            }
            UP_TO(AXES - 1, a) of_u[a] *= k->of[c].kappa, of_p[a] *= k->of[c].kappa;
            EACH(i) {
                state[c][i] = (of_u[AXES - 1] - force) * share(&s, c, i);
                adjoint[c][i] = (V){0};
                UP_TO(AXES - 1, a) state[c][i] += of_u[a] * s.gradient[i][a];
                EACH_AXIS(a) adjoint[c][i] += of_p[a] * s.gradient[i][a];
            }
        }
        EACH_NODE(weight, hats) {
            Point r;
            evaluate(k, &s, hats, &r);
            EACH_PART(c) {
                V density = -k->of[c].tracked * s.chi[c] * r.unknown[c];
                EACH_PART(a) density += r.jacobian[a][c] * r.p[a];
                EACH(i) {
                    state[c][i] += (hats[i] + s.shift[c][i]) * (*weight * r.value[c]);
                    adjoint[c][i] += hats[i] * (*weight * density);
                }
            }
        }
        for (int l = 0; l < s.count; l++) EACH(i) EACH_PART(c) {
            double *row = rows + WIDTH * (size_t)s.corners[l][i] + 2 * c;
            row[STATE] += s.volume[l] * state[c][i][l];
            row[ADJOINT] += s.volume[l] * adjoint[c][i][l];
        }
    }
}

/* The form of Nonlinearity, on so many cells. `unknowns` has δu in the place of p. */
void nonlinearity(const Data *k, long cells, double rate, double *sum) {
    for (long first = 0; first < cells; first += LANES) {
        Cells s;
        V total = {0};
        fetch(k, first, &s);
        EACH_NODE(weight, hats) {
            Point r;
            V step[COMPONENTS];
            evaluate(k, &s, hats, &r);
            Point moved = r;
            EACH_PART(c) moved.u[c] += (step[c] = at_node(hats, s.p[c]));
            react(k->numbers, &moved);
            EACH_PART(c) {
                V remainder = moved.value[c] - r.value[c], linear = rate * modulus(step[c]);
                EACH_PART(a) {
                    remainder -= r.jacobian[c][a] * step[a];
                    linear += modulus(r.jacobian[c][a] * step[a]);
                }
                const double scale = *weight / (k->of[c].size * k->of[c].size);
                total += scale * (remainder * remainder - linear * linear / 4);
            }
        }
        for (int l = 0; l < s.count && first + l < cells; l++) *sum += s.volume[l] * total[l];
    }
}

typedef V Pairs[COMPONENTS][COMPONENTS][CORNERS][CORNERS];

/* ∫ R′ and ∫ of the damped curvature, times hat i and hat j ≤ i, over the volume. */
INLINE void moments(
    const Data *k, const Cells *s, const double *products, Pairs jacobian, Pairs curvature
) {
    V first[COMPONENTS][COMPONENTS][MOST_NODES], second[COMPONENTS][COMPONENTS][MOST_NODES];
    int n = 0;
    EACH_NODE(weight, hats) {
        Point r;
        evaluate(k, s, hats, &r);
        EACH_PART(c) r.curvature[c][c] += k->of[c].tracked * s->chi[c];
        EACH_PART(c) EACH_PART(a) first[c][a][n] = r.jacobian[c][a], second[c][a][n] = r.curvature[c][a];
        n++;
    }
    for (int c = 0; c < COMPONENTS; c++) for (int a = 0; a < COMPONENTS; a++) EACH(i) {
        V one[CORNERS] = {0}, other[CORNERS] = {0};
        for (n = 0; n < k->nodes; n++) EACH(j) if (j <= i) {
            one[j] += products[(n * CORNERS + i) * CORNERS + j] * first[c][a][n];
            other[j] += products[(n * CORNERS + i) * CORNERS + j] * second[c][a][n];
        }
        EACH(j) if (j <= i) jacobian[c][a][i][j] = one[j], curvature[c][a][i][j] = other[j];
    }
}

INLINE V pair(const Pairs table, int c, int a, int i, int j) {
    return table[c][a][i > j ? i : j][i > j ? j : i];
}

/* The derivative of equation c, tested with hat i, by component a at hat j, over the volume. */
INLINE V linearised(const Data *k, const Cells *s, const Pairs jacobian, int c, int a, int i, int j) {
    V result = pair(jacobian, c, a, i, j);
    EACH(n) result += s->shift[c][i] * pair(jacobian, c, a, n, j);
    return c == a ? result + heat(k, s, c, j, i) : result;
}

/* derivative, with the adjoint equation times `scale`, added to the owned rows of a BAIJ matrix.
 *
 * Its two `parts` have the columns of this rank and those of others. `halo` has the column in the
 * second of each vertex of the halo. A block is stored by columns.
 */
void derivative(const Data *k, double scale, const INDEX *halo, const Rows *parts) {
    double products[MOST_NODES * CORNERS * CORNERS], *product = products;
    EACH_NODE(weight, hats) EACH(i) EACH(j) *product++ = *weight * hats[i] * hats[j];
    for (long first = 0; first < k->cells; first += LANES) {
        Cells s;
        Pairs jacobian, curvature;
        V blocks[CORNERS][CORNERS][WIDTH * WIDTH];
        fetch(k, first, &s);
        moments(k, &s, products, jacobian, curvature);
        EACH_PART(c) {
            const V block = s.volume * of_control(k, &s, c), weighed = scale * s.volume;
            EACH_PART(a) EACH(i) EACH(j) {
                V *at = blocks[i][j] + 2 * c + WIDTH * 2 * a;
                at[STATE + WIDTH * STATE] = s.volume * linearised(k, &s, jacobian, c, a, i, j);
                at[STATE + WIDTH * ADJOINT] = c == a ? block * share(&s, c, i) * share(&s, c, j) : (V){0};
                at[ADJOINT + WIDTH * STATE] = -weighed * pair(curvature, c, a, i, j);
                at[ADJOINT + WIDTH * ADJOINT] = weighed * linearised(k, &s, jacobian, a, c, j, i);
            }
        }
        for (int l = 0; l < s.count; l++) for (int i = 0; i < CORNERS; i++) {
            const INDEX row = s.corners[l][i];
            if (row >= k->owned) continue;
            INDEX before[CORNERS] = {0}; /* Counting has no branch that could be mispredicted. */
            for (long n = parts[0].starts[row]; n < parts[0].starts[row + 1]; n++)
                EACH(j) before[j] += parts[0].columns[n] < s.corners[l][j];
            EACH(j) {
                const INDEX column = s.corners[l][j];
                double *block;
                if (column < k->owned) {
                    block = parts[0].values + WIDTH * WIDTH * (size_t)(parts[0].starts[row] + before[j]);
                } else {
                    long other = parts[1].starts[row];
                    while (parts[1].columns[other] < halo[column - k->owned]) other++;
                    block = parts[1].values + WIDTH * WIDTH * other;
                }
                for (int e = 0; e < WIDTH * WIDTH; e++) block[e] += blocks[i][j][e][l];
            }
        }
    }
}
