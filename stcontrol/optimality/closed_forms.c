/* The integrals over cells that closed_forms.py states. It follows lanes.h.
 *
 * AXES is d + 1. STATE and ADJOINT are the columns of the unknowns. UPWIND has a bit for each of
 * the COMPONENTS that is tested with v + drift·∇v, and VARYING for each whose offset is no number.
 * POINTWISE is the code of R, R′, the reaction's curvature and the laws at a point. It reads the
 * coordinates that have a bit in AXES_READ, and ON_CELLS numbers of each cell. closed_laws.py
 * explains LAWS. LOW_RULE has the degree 2.
 */

#define WIDTH (2 * COMPONENTS)
#define EACH_PART(c) UP_TO(COMPONENTS, c)
#define EACH_NODE(n, count) for (int n = 0; n < count; n++)

typedef long long Mask __attribute__((vector_size(8 * LANES)));

/* The slots before KAPPA multiply the derivatives of u along the axes. */
enum { KAPPA = AXES, SLOTS };
enum { ABSENT, FIXED, OF_THE_STATE };
static const char laws[COMPONENTS][SLOTS] = LAWS;

#define EACH_FLOW(c, l) EACH_AXIS(l) if (laws[c][l])
#define EACH_VARYING(c, l) UP_TO(SLOTS, l) if (laws[c][l] == OF_THE_STATE)

static const Node low_rule[] = LOW_RULE;

#define LOW_NODES COUNT(low_rule)
_Static_assert(LOW_NODES <= NODES, "Points has room for both rules");

typedef struct {
    long slot;              /* Its column in the control, or −1. */
    const double *drift;    /* A vector on each cell. */
    const double *observed; /* χ on each cell, or NULL for everywhere the number chi. */
    double chi, tracked;    /* The second is 1 if the term χ u q is computed here, and else 0. */
    double started;         /* The factor of u v on the face at the first time. */
    double capacity, kappa; /* Those that are numbers, or else 0. */
    double size, force;     /* Of u and of its equation. */
    const double *offsets; /* At each vertex, or NULL for everywhere the number offset. */
    double offset;
} Component;

typedef struct {
    long cells, owned; /* Cells, and owned vertices. */
    const INDEX *corners;
    const double *points, *unknowns;
    const double *numbers; /* Those of POINTWISE. */
    const double *on_cells;
    const double *control; /* z or its slope, with so many `controls` on each cell. */
    long controls;
    double after; /* Earlier times lie on the first face. */
    Component of[COMPONENTS];
} Data;

typedef struct {
    const INDEX *starts, *columns;
    double *values;
} Rows;

typedef struct {
    Lanes lanes;
    V x[AXES][CORNERS], gradient[CORNERS][AXES], volume;
    V u[COMPONENTS][CORNERS], p[COMPONENTS][CORNERS], chi[COMPONENTS];
    V whole[COMPONENTS][CORNERS]; /* The state with its offset. */
    V shift[COMPONENTS][CORNERS]; /* drift·∇ of each hat. */
    V du[COMPONENTS][AXES], dp[COMPONENTS][AXES], dwhole[COMPONENTS][AXES]; /* Gradients. */
} Cells;

typedef struct {
    V u[COMPONENTS][NODES]; /* With its offset. */
    V p[COMPONENTS][NODES]; /* As the scheme tests with it. */
    V x[AXES][NODES], chi[COMPONENTS][NODES], cell[ON_CELLS + 1][NODES];
} Points;

typedef struct {
    V value[COMPONENTS][NODES];
    V jacobian[COMPONENTS][COMPONENTS][NODES], curvature[COMPONENTS][COMPONENTS][NODES];
    V law[COMPONENTS][SLOTS][NODES], first[COMPONENTS][SLOTS][COMPONENTS][NODES];
    V second[COMPONENTS][SLOTS][COMPONENTS][COMPONENTS][NODES];
} Reaction;

INLINE V of_control(const Data *k, const Cells *s, int c) {
    const long slot = k->of[c].slot;
    return slot >= 0 ? of_cells(&s->lanes, k->control, k->controls, slot) : (V){0};
}

INLINE V modulus(V x) { return (V)((Mask)x & ~(1ULL << 63)); }

INLINE void fetch(const Data *k, long first, long cells, Cells *s) {
    const Lanes *lanes = &s->lanes;
    s->lanes = lanes_from(first, cells, k->corners);
    EACH_AXIS(a) EACH(i) s->x[a][i] = at_corner(lanes, i, k->points, AXES, a);
    EACH_PART(c) {
        const Component *own = k->of + c;
        s->chi[c] = own->observed ? of_cells(lanes, own->observed, 1, 0) : (V){0} + own->chi;
        EACH(i) {
            s->u[c][i] = at_corner(lanes, i, k->unknowns, WIDTH, 2 * c + STATE);
            s->p[c][i] = at_corner(lanes, i, k->unknowns, WIDTH, 2 * c + ADJOINT);
            s->whole[c][i] = s->u[c][i] + own->offset;
            if (VARYING >> c & 1) s->whole[c][i] += at_corner(lanes, i, own->offsets, 1, 0);
        }
    }
}

/* The volume, the hats' gradients and their shifts, and the gradients of the unknowns. */
INLINE void measure(const Data *k, Cells *s) {
    V edge[AXES][AXES], det = {0};
    EACH_AXIS(i) EACH_AXIS(a) edge[i][a] = s->x[a][i + 1] - s->x[a][0];
#if AXES == 4
    V minors[2][4][4]; /* Those of the first two edges, and of the last two. */
    UP_TO(2, h) EACH_AXIS(a) EACH_AXIS(b) if (a < b) {
        minors[h][a][b] = edge[2 * h][a] * edge[2 * h + 1][b] - edge[2 * h][b] * edge[2 * h + 1][a];
        minors[h][b][a] = -minors[h][a][b];
    }
#endif
    EACH_AXIS(i) EACH_AXIS(a) { /* The cofactors. */
#if AXES == 2
        s->gradient[i + 1][a] = i == a ? edge[1 - i][1 - a] : -edge[1 - i][1 - a];
#elif AXES == 4
        const V *e = edge[i ^ 1], (*m)[4] = minors[1 - i / 2];
        const int b = (a + 1) % 4, c = (a + 2) % 4, d = (a + 3) % 4;
        const V minor = e[b] * m[c][d] + e[c] * m[d][b] + e[d] * m[b][c];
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
    s->volume = modulus(det) * (AXES == 2 ? 1. / 2 : AXES == 3 ? 1. / 6 : 1. / 24);
    EACH_PART(c) EACH(i) {
        s->shift[c][i] = (V){0};
        if (UPWIND >> c & 1) EACH_AXIS(a)
            s->shift[c][i] += of_cells(&s->lanes, k->of[c].drift, AXES, a) * s->gradient[i][a];
    }
    EACH_PART(c) EACH_AXIS(a) {
        V du = {0}, dp = {0}, dwhole = {0};
        EACH(i) du += s->gradient[i][a] * s->u[c][i], dp += s->gradient[i][a] * s->p[c][i];
        EACH(i) dwhole += s->gradient[i][a] * (s->whole[c][i] - s->whole[c][0]);
        s->du[c][a] = du, s->dp[c][a] = dp, s->dwhole[c][a] = VARYING >> c & 1 ? dwhole : du;
    }
}

/* The gradient that a law multiplies. The offset's share of a fixed one is in the load. */
INLINE const V *moved(const Cells *s, int c, int l) {
    return laws[c][l] == OF_THE_STATE ? s->dwhole[c] : s->du[c];
}

INLINE V in_space(const V *first, const V *second) {
    V product = {0};
    UP_TO(AXES - 1, a) product += first[a] * second[a];
    return product;
}

INLINE V mean(const V *f) {
    V sum = {0};
    UNROLLED(n, NODES) sum += rule[n].weight * f[n];
    return sum;
}

INLINE void on_cells(const Data *k, const Cells *s, int nodes, Points *at) {
    for (int j = 0; j < ON_CELLS; j++) {
        const V value = of_cells(&s->lanes, k->on_cells, ON_CELLS, j);
        EACH_NODE(n, nodes) at->cell[j][n] = value;
    }
}

/* With ∇u held, c ∂t u + β·∇ₓu is one more reaction. */
INLINE void add_flows(const Cells *s, Reaction *r) {
    EACH_PART(c) EACH_FLOW(c, l) EACH_NODE(n, NODES) {
        r->value[c][n] += r->law[c][l][n] * moved(s, c, l)[l];
        if (laws[c][l] == OF_THE_STATE)
            EACH_PART(a) r->jacobian[c][a][n] += r->first[c][l][a][n] * s->dwhole[c][l];
    }
}

enum { REACTION, LAWS_TOO, CURVATURE }; /* How much of POINTWISE is `wanted`. */

INLINE void react(const double *restrict numbers, int wanted, int nodes, const Points *at, Reaction *restrict r) {
    EACH_POINT(nodes) { POINTWISE }
}

/* What the reaction reads at the nodes, but for χ, which only the curvature needs. */
INLINE void spread(const Data *k, const Cells *s, Points *r) {
    on_cells(k, s, NODES, r);
    EACH_AXIS(a) if (AXES_READ >> a & 1) at_nodes(s->x[a], r->x[a]);
    EACH_PART(c) {
        V own[CORNERS], shifted = {0};
        EACH(i) shifted += s->shift[c][i] * s->p[c][i];
        at_nodes(s->whole[c], r->u[c]);
        EACH(i) own[i] = s->p[c][i] + shifted;
        at_nodes(own, r->p[c]);
    }
}

/* The mean of a hat, as the scheme tests with it. */
INLINE V share(const Cells *s, int c, int i) { return 1.0 / CORNERS + s->shift[c][i]; }

/* The mean of the product of two hats that differ. That of a square is twice as much. */
#define OVERLAP (1.0 / (CORNERS * (CORNERS + 1)))

/* The integrals of hat i times hat j over the face at the first time, if a cell touches that. */
INLINE int on_first_face(const Data *k, const Cells *s, V masses[restrict CORNERS][CORNERS]) {
    V early[CORNERS], count = {0}, rise = {0};
    int touches = 0;
    EACH(i) {
        early[i] = (V)((Mask)((V){0} + 1) & (s->x[AXES - 1][i] < k->after));
        count += early[i], rise += (1 - early[i]) * s->gradient[i][AXES - 1];
    }
    EACH_LANE(l) touches |= count[l] == AXES;
    if (!touches) return 0;
    const V share = (V)((Mask)(s->volume * rise / CORNERS) & (count == AXES));
    for (int i = 0; i < CORNERS; i++) for (int j = 0; j < CORNERS; j++)
        masses[i][j] = (i == j ? 2 : 1) * share * early[i] * early[j];
    return 1;
}

/* A(hat j, hat i) within the cell, over the volume, for the laws that are numbers. */
INLINE V heat(const Data *k, const Cells *s, int c, int j, int i) {
    const V rate = k->of[c].capacity * s->gradient[j][AXES - 1];
    return rate * share(s, c, i) + k->of[c].kappa * in_space(s->gradient[j], s->gradient[i]);
}

/* state_form and adjoint_form. */
void left_sides(const Data *k, double *rows) {
    for (long first = 0; first < k->cells; first += LANES) {
        Cells s;
        Points at;
        Reaction r;
        fetch(k, first, k->cells, &s);
        measure(k, &s);
        spread(k, &s, &at);
        react(k->numbers, LAWS_TOO, NODES, &at, &r);
        add_flows(&s, &r);
        V masses[CORNERS][CORNERS];
        const int starts = on_first_face(k, &s, masses);
        EACH_PART(c) {
            V state[CORNERS], adjoint[CORNERS], sum = {0}, force = of_control(k, &s, c), rate = {0};
            V of_u[AXES], of_p[AXES] = {0}; /* What the gradient of a hat meets, and last c ∂t u. */
            V density[NODES];
            EACH_NODE(n, NODES) {
                density[n] = (V){0};
                EACH_PART(a) density[n] += r.jacobian[a][c][n] * at.p[a][n];
                EACH_PART(a) if (laws[a][KAPPA] == OF_THE_STATE)
                    density[n] += r.first[a][KAPPA][c][n] * in_space(s.dwhole[a], s.dp[a]);
            }
            tested(r.value[c], state), tested(density, adjoint);
            EACH(i) {
                of_p[AXES - 1] += k->of[c].capacity * share(&s, c, i) * s.p[c][i];
                sum += s.u[c][i], rate += state[i];
            }
            of_u[AXES - 1] = k->of[c].capacity * s.du[c][AXES - 1];
            UP_TO(AXES - 1, a) of_u[a] = k->of[c].kappa * s.du[c][a], of_p[a] = k->of[c].kappa * s.dp[c][a];
            if (laws[c][KAPPA]) {
                const V kappa = mean(r.law[c][KAPPA]);
                UP_TO(AXES - 1, a) of_u[a] += kappa * moved(&s, c, KAPPA)[a], of_p[a] += kappa * s.dp[c][a];
            }
            EACH_FLOW(c, l) {
                EACH_NODE(n, NODES) density[n] = r.law[c][l][n] * at.p[c][n];
                of_p[l] += mean(density);
            }
            EACH(i) {
                state[i] += (of_u[AXES - 1] - force) * share(&s, c, i) + rate * s.shift[c][i];
                adjoint[i] -= OVERLAP * k->of[c].tracked * s.chi[c] * (sum + s.u[c][i]);
                UP_TO(AXES - 1, a) state[i] += of_u[a] * s.gradient[i][a];
                EACH_AXIS(a) adjoint[i] += of_p[a] * s.gradient[i][a];
                state[i] *= s.volume, adjoint[i] *= s.volume;
            }
            for (int j = 0; j < starts * CORNERS; j++) EACH(i) {
                state[i] += k->of[c].started * masses[i][j] * s.u[c][j];
                adjoint[i] += k->of[c].started * masses[i][j] * s.p[c][j];
            }
            for (int l = 0; l < s.lanes.count; l++) EACH(i) {
                double *row = rows + WIDTH * (size_t)s.lanes.corners[l][i] + 2 * c;
                row[STATE] += state[i][l], row[ADJOINT] += adjoint[i][l];
            }
        }
    }
}

/* The form of Nonlinearity, on so many cells. `unknowns` has δu in the place of p. */
void nonlinearity(const Data *k, long cells, double rate, double *sum) {
    for (long first = 0; first < cells; first += LANES) {
        Cells s;
        Points at;
        Reaction r, later;
        V total = {0}, steps[COMPONENTS][LOW_NODES];
        fetch(k, first, cells, &s);
        measure(k, &s);
        EACH_AXIS(a) if (AXES_READ >> a & 1) at_nodes_of(low_rule, LOW_NODES, s.x[a], at.x[a]);
        EACH_PART(c) at_nodes_of(low_rule, LOW_NODES, s.whole[c], at.u[c]);
        EACH_PART(c) at_nodes_of(low_rule, LOW_NODES, s.p[c], steps[c]);
        on_cells(k, &s, LOW_NODES, &at);
        react(k->numbers, REACTION, LOW_NODES, &at, &r);
        EACH_PART(c) EACH_NODE(n, LOW_NODES) at.u[c][n] += steps[c][n];
        react(k->numbers, REACTION, LOW_NODES, &at, &later);
        EACH_NODE(n, LOW_NODES) {
            EACH_PART(c) {
                V remainder = later.value[c][n] - r.value[c][n];
                V linear = rate * k->of[c].force / k->of[c].size * modulus(steps[c][n]);
                EACH_PART(a) {
                    remainder -= r.jacobian[c][a][n] * steps[a][n];
                    linear += modulus(r.jacobian[c][a][n] * steps[a][n]);
                }
                const double scale = low_rule[n].weight / (k->of[c].force * k->of[c].force);
                total += scale * (remainder * remainder - linear * linear / 4);
            }
        }
        for (int l = 0; l < s.lanes.count; l++) *sum += s.volume[l] * total[l];
    }
}

/* The means of R′ or of the damped curvature, times hat i and hat j. */
typedef V Pairs[COMPONENTS][COMPONENTS][CORNERS][CORNERS];

/* Turn the means of R′ into the derivative of each equation, tested with hat i, at hat j. */
INLINE void linearise(const Data *k, const Cells *s, const Reaction *r, Pairs of_the_equations) {
    EACH_PART(c) EACH_PART(a) {
        V(*pairs)[CORNERS] = of_the_equations[c][a], means[CORNERS];
        if (c == a) EACH_FLOW(c, l) {
            tested(r->law[c][l], means);
            EACH(i) EACH(j) pairs[i][j] += means[i] * s->gradient[j][l];
        }
        if (UPWIND >> c & 1) EACH(j) {
            V sum = {0};
            EACH(i) sum += pairs[i][j];
            EACH(i) pairs[i][j] += s->shift[c][i] * sum;
        }
        if (c == a) EACH(i) EACH(j) pairs[i][j] += heat(k, s, c, j, i);
        if (c == a && laws[c][KAPPA]) {
            const V kappa = mean(r->law[c][KAPPA]);
            EACH(i) EACH(j) pairs[i][j] += kappa * in_space(s->gradient[j], s->gradient[i]);
        }
        if (laws[c][KAPPA] == OF_THE_STATE) {
            tested(r->first[c][KAPPA][a], means);
            EACH(i) EACH(j) pairs[i][j] += means[j] * in_space(s->dwhole[c], s->gradient[i]);
        }
    }
}

/* The damped curvature, with the share `kept` of curvature_of_laws, whose sign is the other. */
INLINE void curve(const Cells *s, const Points *at, Reaction *r, double kept, Pairs curvature) {
    EACH_PART(c) EACH_VARYING(c, l) EACH_NODE(n, NODES) {
        const V factor = l < KAPPA ? at->p[c][n] * s->dwhole[c][l] : in_space(s->dwhole[c], s->dp[c]);
        EACH_PART(a) EACH_PART(b) r->curvature[a][b][n] -= kept * factor * r->second[c][l][a][b][n];
    }
    EACH_PART(a) EACH_PART(b) tested_twice(r->curvature[a][b], curvature[a][b]);
    EACH_PART(c) EACH_VARYING(c, l) EACH_PART(b) {
        V density[NODES], means[CORNERS];
        EACH_NODE(n, NODES) density[n] = kept * r->first[c][l][b][n];
        if (l < KAPPA) EACH_NODE(n, NODES) density[n] *= at->p[c][n];
        tested(density, means);
        EACH(i) {
            const V factor = l < KAPPA ? s->gradient[i][l] : in_space(s->gradient[i], s->dp[c]);
            EACH(j) curvature[c][b][i][j] -= factor * means[j];
            EACH(j) curvature[b][c][j][i] -= factor * means[j];
        }
    }
}

/* Where the blocks of a cell's owned rows are stored. All its searches go side by side, and
 * none has a branch that could be mispredicted. */
INLINE void find_blocks(
    const Data *k, const INDEX *corners, const INDEX *halo, const Rows *parts,
    double *places[restrict CORNERS][CORNERS]
) {
    for (int i = 0; i < CORNERS; i++) if (corners[i] < k->owned) {
        const INDEX row = corners[i], *columns = parts[0].columns;
        long found[CORNERS], length = parts[0].starts[row + 1] - parts[0].starts[row];
        EACH(j) found[j] = parts[0].starts[row];
        for (long half; (half = length / 2); length -= half)
            EACH(j) found[j] += columns[found[j] + half] <= corners[j] ? half : 0;
        EACH(j) if (corners[j] < k->owned) {
            places[i][j] = parts[0].values + WIDTH * WIDTH * found[j];
        } else {
            long other = parts[1].starts[row];
            while (parts[1].columns[other] < halo[corners[j] - k->owned]) other++;
            places[i][j] = parts[1].values + WIDTH * WIDTH * other;
        }
    }
}

/* derivative, with the adjoint equation times `scale`, added to the owned rows of a BAIJ matrix.
 *
 * Its two `parts` have the columns of this rank and those of others. `halo` has the column in the
 * second of each vertex of the halo. A block is stored by columns.
 */
void derivative(const Data *k, double scale, double kept, const INDEX *halo, const Rows *parts) {
    for (long first = 0; first < k->cells; first += LANES) {
        Cells s;
        Points at;
        Reaction r;
        Pairs jacobian, curvature;
        V blocks[CORNERS][CORNERS][WIDTH * WIDTH], masses[CORNERS][CORNERS];
        fetch(k, first, k->cells, &s);
        measure(k, &s);
        spread(k, &s, &at);
        EACH_PART(c) EACH_NODE(n, NODES) at.chi[c][n] = s.chi[c];
        react(k->numbers, CURVATURE, NODES, &at, &r);
        EACH_PART(c) EACH_NODE(n, NODES) r.curvature[c][c][n] += k->of[c].tracked * s.chi[c];
        add_flows(&s, &r);
        EACH_PART(c) EACH_PART(a) tested_twice(r.jacobian[c][a], jacobian[c][a]);
        linearise(k, &s, &r, jacobian);
        curve(&s, &at, &r, kept, curvature);
        EACH_PART(c) {
            const V block = s.volume * of_control(k, &s, c), weighed = scale * s.volume;
            EACH_PART(a) EACH(i) EACH(j) {
                V *to = blocks[i][j] + 2 * c + WIDTH * 2 * a;
                to[STATE + WIDTH * STATE] = s.volume * jacobian[c][a][i][j];
                to[STATE + WIDTH * ADJOINT] = c == a ? block * share(&s, c, i) * share(&s, c, j) : (V){0};
                to[ADJOINT + WIDTH * STATE] = -weighed * curvature[c][a][i][j];
                to[ADJOINT + WIDTH * ADJOINT] = weighed * jacobian[a][c][j][i];
            }
        }
        if (on_first_face(k, &s, masses)) for (int n = 0; n < CORNERS * CORNERS; n++) EACH_PART(c) {
            const V mass = k->of[c].started * masses[n / CORNERS][n % CORNERS];
            V *to = blocks[n / CORNERS][n % CORNERS] + (WIDTH + 1) * 2 * c;
            to[(WIDTH + 1) * STATE] += mass, to[(WIDTH + 1) * ADJOINT] += scale * mass;
        }
        for (int l = 0; l < s.lanes.count; l++) {
            double *places[CORNERS][CORNERS];
            find_blocks(k, s.lanes.corners[l], halo, parts, places);
            for (int i = 0; i < CORNERS; i++) if (s.lanes.corners[l][i] < k->owned) EACH(j)
                for (int e = 0; e < WIDTH * WIDTH; e++) places[i][j][e] += blocks[i][j][e][l];
        }
    }
}
