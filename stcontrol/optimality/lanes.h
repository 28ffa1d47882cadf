/* Several cells at once, and quadrature on them. Each V holds a number for each of LANES cells.
 *
 * At a node of a symmetric rule most hats have one value, the `base`. With the rule known to the
 * compiler, only their `excess` over it costs work, which is a third of that for all hats.
 */
#include <math.h>
#include <stddef.h>

#define LANES 4
#define CORNERS (AXES + 1)
#define INLINE static inline __attribute__((always_inline))
#define UP_TO(n, i) _Pragma("GCC unroll 5") for (int i = 0; i < n; i++)
#define EACH(i) UP_TO(CORNERS, i)
#define EACH_AXIS(a) UP_TO(AXES, a)
#define EACH_LANE(l) UP_TO(LANES, l)
#define UNROLLED(n, count) _Pragma("GCC unroll 32") for (int n = 0; n < count; n++)
#define COUNT(rule) (int)(sizeof rule / sizeof *rule)

typedef double V __attribute__((vector_size(8 * LANES)));

typedef struct {
    double weight, base, excess[CORNERS];
} Node;

static const Node rule[] = RULE;

#define NODES COUNT(rule)

/* A plain loop over nodes and lanes, which the compiler vectorises with exp and its like. */
#define EACH_POINT(count) _Pragma("GCC unroll 1") for (int point = 0; point < count * LANES; point++)
#define AT(values) ((double *)(values))[point]

/* Older C libraries vectorise exp, but not these. Near zero tanh takes its series, to keep its digits. */
INLINE double quick_cosh(double x) { return (exp(x) + exp(-x)) / 2; }

INLINE double quick_tanh(double x) {
    const double y = x * x, e = exp(-2 * fabs(x));
    const double series = x * (1 - y * (1. / 3 - y * (2. / 15 - y * (17. / 315 - y * 62. / 2835))));
    return y < 1e-3 ? series : copysign((1 - e) / (1 + e), x);
}

INLINE double quick_sinh(double x) { return quick_tanh(x) * quick_cosh(x); }

/* The cells from the `first` on. Lanes beyond their `count` repeat the first. */
typedef struct {
    long first;
    int count;
    const INDEX *corners[LANES];
} Lanes;

INLINE Lanes lanes_from(long first, long cells, const INDEX *corners) {
    Lanes s = {first, cells - first < LANES ? cells - first : LANES};
    EACH_LANE(l) s.corners[l] = corners + CORNERS * (first + (l < s.count ? l : 0));
    return s;
}

INLINE V of_cells(const Lanes *s, const double *values, long width, long column) {
    V result;
    EACH_LANE(l) result[l] = values[width * (s->first + (l < s->count ? l : 0)) + column];
    return result;
}

INLINE V at_corner(const Lanes *s, int i, const double *values, int width, int column) {
    V result;
    EACH_LANE(l) result[l] = values[(size_t)width * s->corners[l][i] + column];
    return result;
}

/* A linear function at the nodes of a rule, from its values at the corners. */
INLINE void at_nodes_of(const Node *nodes, int count, const V *values, V *restrict result) {
    V sum = {0};
    EACH(i) sum += values[i];
    UNROLLED(n, count) {
        V value = nodes[n].base * sum;
        EACH(i) if (nodes[n].excess[i] != 0) value += nodes[n].excess[i] * values[i];
        result[n] = value;
    }
}

static void at_nodes(const V *values, V *restrict result) { at_nodes_of(rule, NODES, values, result); }

/* The mean of f times each hat, from f at the nodes. */
static void tested(const V *f, V *restrict means) {
    V common = {0}, own[CORNERS] = {0};
    UNROLLED(n, NODES) {
        common += rule[n].weight * rule[n].base * f[n];
        EACH(i) if (rule[n].excess[i] != 0) own[i] += rule[n].weight * rule[n].excess[i] * f[n];
    }
    EACH(i) means[i] = common + own[i];
}

/* The mean of f times hat i and hat j. */
static void tested_twice(const V *f, V means[restrict CORNERS][CORNERS]) {
    V common = {0}, own[CORNERS] = {0}, both[CORNERS][CORNERS] = {0};
    UNROLLED(n, NODES) {
        const Node *k = rule + n;
        common += k->weight * k->base * k->base * f[n];
        EACH(i) if (k->excess[i] != 0) {
            own[i] += k->weight * k->base * k->excess[i] * f[n];
            EACH(j) if (j <= i && k->excess[j] != 0)
                both[i][j] += k->weight * k->excess[i] * k->excess[j] * f[n];
        }
    }
    EACH(i) EACH(j) if (j <= i) means[i][j] = means[j][i] = common + own[i] + own[j] + both[i][j];
}
