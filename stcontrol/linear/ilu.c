/* Block ILU(k) that makes up on the diagonal for what it drops, with factors in single precision.
 *
 * A block has PAIRS × PAIRS quads, each the 2 × 2 matrix between two pairs (u, p), by rows. All
 * arithmetic is in double precision, so the solve is a linear map to all digits.
 */
#include <math.h>
#include <stddef.h>

#define STIFFER 100 /* Cells of other shapes and sizes do not part two diagonals so far. */
#define WIDTH (2 * PAIRS)
#define QUADS (PAIRS * PAIRS)
#define ENTRIES (4 * QUADS)
#define INLINE static inline __attribute__((always_inline))
#define UP_TO(n, i) _Pragma("GCC unroll 4") for (int i = 0; i < n; i++)
#define EACH_IN(rows, i, n) for (long n = (rows).starts[i], n##_end = (rows).starts[(i) + 1]; n < n##_end; n++)
#define SHUFFLED(v, a, b, c, d) ((Quad){v[a], v[b], v[c], v[d]})

typedef double Quad __attribute__((vector_size(32), aligned(8)));
typedef float Stored __attribute__((vector_size(16), aligned(4)));

typedef struct {
    const INDEX *starts, *columns;
    const double *values; /* Each block by columns, as in PETSc. */
} Rows;

typedef struct {
    int64_t *starts;
    INDEX *columns;
    Stored *values;
} Triangle;

/* The matrix has the `owned` rows, as `own` beside `other`, and then those of the `overlap`. A column
 * of those may be −1, which lies beyond. Row `order[i]` comes i-th, and `places` is the inverse.
 * `other_places` has those of the columns of `other`. */
typedef struct {
    long rows, owned;
    Rows own, other, overlap;
    const INDEX *order, *places, *other_places;
} Matrix;

/* The `scales` of the rows and then of the columns of a block keep the factors within range. */
typedef struct {
    long rows, owned;
    const INDEX *order;
    Triangle lower, upper;
    Stored *inverses;
    double *scales;
} Factors;

INLINE Quad wide(Stored v) { return (Quad){v[0], v[1], v[2], v[3]}; }
INLINE Stored narrow(Quad v) { return (Stored){v[0], v[1], v[2], v[3]}; }
INLINE Quad moduli(Quad v) { return (Quad){fabs(v[0]), fabs(v[1]), fabs(v[2]), fabs(v[3])}; }

/* Add `sign` times a b to a block. */
INLINE void add_product(Quad *restrict sum, double sign, const Quad *restrict a, const Stored *b) {
    UP_TO(PAIRS, i) UP_TO(PAIRS, k) UP_TO(PAIRS, j) {
        const Quad left = sign * a[i * PAIRS + k], right = wide(b[k * PAIRS + j]);
        sum[i * PAIRS + j] += SHUFFLED(left, 0, 0, 2, 2) * SHUFFLED(right, 0, 1, 0, 1) +
                              SHUFFLED(left, 1, 1, 3, 3) * SHUFFLED(right, 2, 3, 2, 3);
    }
}

/* Gauss–Jordan with row exchanges. */
INLINE void invert(const Quad *block, Stored *inverse) {
    if (PAIRS == 1) {
        const Quad b = block[0];
        inverse[0] = narrow((Quad){b[3], -b[1], -b[2], b[0]} * (1 / (b[0] * b[3] - b[1] * b[2])));
        return;
    }
    double a[WIDTH][2 * WIDTH];
#define AT(quads, i, j) quads[i / 2 * PAIRS + j / 2][i % 2 * 2 + j % 2]
    for (int i = 0; i < WIDTH; i++)
        for (int j = 0; j < WIDTH; j++) a[i][j] = AT(block, i, j), a[i][WIDTH + j] = i == j;
    for (int k = 0; k < WIDTH; k++) {
        int best = k;
        for (int i = k + 1; i < WIDTH; i++) best = fabs(a[i][k]) > fabs(a[best][k]) ? i : best;
        const double share = 1 / a[best][k];
        for (int j = 0; j < 2 * WIDTH; j++) {
            const double value = a[best][j] * share;
            a[best][j] = a[k][j], a[k][j] = value;
        }
        for (int i = 0; i < WIDTH; i++) {
            const double times = i == k ? 0 : a[i][k];
            for (int j = 0; j < 2 * WIDTH; j++) a[i][j] -= times * a[k][j];
        }
    }
    for (int i = 0; i < WIDTH; i++)
        for (int j = 0; j < WIDTH; j++) AT(inverse, i, j) = a[i][WIDTH + j];
}

/* Run the statement for each block of a row, with its `place` or −1, and its `values`. */
#define EACH_BLOCK(m, row, ...) \
    for (int part = 0, is_own = row < m->owned; part <= (is_own && m->other.starts); part++) { \
        const Rows *from = !is_own ? &m->overlap : part ? &m->other : &m->own; \
        const INDEX *places = part ? m->other_places : m->places; \
        EACH_IN(*from, is_own ? row : row - m->owned, n) { \
            const INDEX place = from->columns[n] < 0 ? -1 : places[from->columns[n]]; \
            const double *values = from->values + n * ENTRIES; \
            __VA_ARGS__ \
        } \
    }

INLINE void insert(INDEX *sorted, long count, INDEX place) {
    for (; count && sorted[count - 1] > place; count--) sorted[count] = sorted[count - 1];
    sorted[count] = place;
}

/* Find the pattern with so many levels of `fill`. If a triangle lacks `room`, it ends at −1.
 *
 * `levels` begins as zeros and `near` as anything, with a number for each row. `depths` has room too.
 */
void pattern(const Matrix *m, Factors *f, long fill, long room, int8_t *levels, INDEX *near,
             int8_t *depths) {
    Triangle lower = f->lower, upper = f->upper;
    long below = lower.starts[0] = 0, above = upper.starts[0] = 0;
    for (long i = 0; i < m->rows; i++) {
        long count = 0;
        const long row = m->order[i];
        EACH_BLOCK(m, row, if (place >= 0) insert(near, count++, place), levels[place] = 1;)
        for (long k = 0; fill && k < count && near[k] < i; k++) {
            const int level = levels[near[k]];
            if (level <= fill) EACH_IN(upper, near[k], n) {
                const INDEX place = upper.columns[n];
                if (level + depths[n] > fill + 1) continue;
                if (!levels[place]) insert(near, count++, place), levels[place] = fill + 1;
                if (level + depths[n] < levels[place]) levels[place] = level + depths[n];
            }
        }
        if (below + count > room || above + count > room) {
            upper.starts[m->rows] = -1;
            return;
        }
        for (long k = 0; k < count; levels[near[k++]] = 0) {
            if (near[k] < i) lower.columns[below++] = near[k];
            if (near[k] > i) depths[above] = levels[near[k]], upper.columns[above++] = near[k];
        }
        lower.starts[i + 1] = below, upper.starts[i + 1] = above;
    }
}

/* Bring the state's and the adjoint's entries to one, and balance the two others. Some rows tell. */
static void find_scales(const Matrix *m, double *scales) {
    Quad most = {0};
    for (long row = 0; row < m->rows; row += 1 + m->rows / 1000)
        EACH_BLOCK(m, row, UP_TO(PAIRS, a) UP_TO(4, e) {
            most[e] = fmax(most[e], fabs(values[2 * a * (WIDTH + 1) + e / 2 + e % 2 * WIDTH]));
        })
    const double state = most[0] > 0 ? most[0] : 1, adjoint = most[3] > 0 ? most[3] : 1;
    const double high = most[1] > 0 ? state / most[1] : 0, low = most[2] / adjoint;
    const double ratio = high * low > 0 ? sqrt(high * low) : high + low > 0 ? high + low : 1;
    UP_TO(PAIRS, a) {
        scales[2 * a] = 1 / state, scales[2 * a + 1] = 1 / (adjoint * ratio);
        scales[WIDTH + 2 * a] = 1, scales[WIDTH + 2 * a + 1] = ratio;
    }
}

/* Each pair's quad on the diagonal gains these `shares` of moduli: of the fill that its row drops, and
 * of the blocks beyond. It loses the third share of its row's sum, where that is positive.
 *
 * `added` may hold a quad for each pair of each row, which the diagonal gains too. It then returns all
 * that was gained. `work` has a block of zeros for each row, and keeps them.
 *
 * p is as small as its row is stiff. With room for the `stiffness` of each pair, what is dropped in
 * such a column counts that much less.
 */
void factorise(const Matrix *m, Factors *f, const Quad *shares, Quad *added, Quad *restrict work,
               double *restrict stiffness) {
    const Triangle lower = f->lower, upper = f->upper;
    const Quad zero = {0};
    Quad scales[QUADS];
    find_scales(m, f->scales);
    for (int i = 0; i < WIDTH; i++)
        for (int j = 0; j < WIDTH; j++) AT(scales, i, j) = f->scales[i] * f->scales[WIDTH + j];
    for (long i = 0; stiffness && i < m->rows; i++) {
        const long row = m->order[i];
        EACH_BLOCK(m, row, if (place == i) UP_TO(PAIRS, a)
            stiffness[i * PAIRS + a] = fabs(values[2 * a * (WIDTH + 1)]);)
    }
    for (long i = 0; i < m->rows; i++) {
        const long row = m->order[i];
        Quad pivot[QUADS], dropped[PAIRS] = {0}, beyond[PAIRS] = {0}, sums[PAIRS] = {0};
        EACH_BLOCK(m, row, UP_TO(PAIRS, a) UP_TO(PAIRS, b) {
            const double *v = values + 2 * (b * WIDTH + a);
            const Quad quad = scales[a * PAIRS + b] * (Quad){v[0], v[WIDTH], v[1], v[WIDTH + 1]};
            if (a == b) sums[a] += quad;
            if (place >= 0) work[(size_t)place * QUADS + a * PAIRS + b] = quad;
            else if (a == b) beyond[a] += moduli(quad);
        })
        EACH_IN(lower, i, n) {
            const size_t k = lower.columns[n];
            Quad factor[QUADS] = {0};
            add_product(factor, 1, work + k * QUADS, f->inverses + k * QUADS);
            UP_TO(QUADS, q) lower.values[n * QUADS + q] = narrow(factor[q]), work[k * QUADS + q] = zero;
            EACH_IN(upper, k, u)
                add_product(work + (size_t)upper.columns[u] * QUADS, -1, factor, upper.values + u * QUADS);
        }
        EACH_IN(upper, i, n) UP_TO(QUADS, q) {
            Quad *entry = work + (size_t)upper.columns[n] * QUADS + q;
            upper.values[n * QUADS + q] = narrow(*entry), *entry = zero;
        }
        UP_TO(QUADS, q) pivot[q] = work[i * QUADS + q], work[i * QUADS + q] = zero;
        EACH_IN(lower, i, n) EACH_IN(upper, lower.columns[n], u) {
            Quad *entry = work + (size_t)upper.columns[u] * QUADS;
            if (stiffness) UP_TO(PAIRS, a) {
                const double own = stiffness[i * PAIRS + a], other = stiffness[upper.columns[u] * PAIRS + a];
                if (other > STIFFER * own) entry[a * PAIRS + a] *= (Quad){1, own / other, 1, own / other};
            }
            UP_TO(PAIRS, a) dropped[a] += moduli(entry[a * PAIRS + a]);
            UP_TO(QUADS, q) entry[q] = zero;
        }
        UP_TO(PAIRS, a) {
            Quad gained = shares[0] * dropped[a] + shares[1] * beyond[a] -
                          shares[2] * (sums[a] + moduli(sums[a])) / 2;
            if (added) {
                gained += added[row * PAIRS + a] * scales[a * PAIRS + a];
                added[row * PAIRS + a] = gained / scales[a * PAIRS + a];
            }
            pivot[a * PAIRS + a] += gained;
        }
        invert(pivot, f->inverses + i * QUADS);
    }
}

/* Add a block times x to the `sums`, whose neighbouring lanes are still to be added up. */
INLINE void add_times(Quad *restrict sums, const Stored *block, const double *x) {
    UP_TO(PAIRS, b) {
        const Quad twice = {x[2 * b], x[2 * b + 1], x[2 * b], x[2 * b + 1]};
        UP_TO(PAIRS, a) sums[a] += wide(block[a * PAIRS + b]) * twice;
    }
}

#define TOTAL(sums, s) (sums[s / 2][s % 2 * 2] + sums[s / 2][s % 2 * 2 + 1])

/* The right side is `owned` and then `overlap`. `x` has room for all rows. */
void solve(const Factors *f, const double *owned, const double *overlap, double *solution,
           double *restrict x) {
    const Triangle lower = f->lower, upper = f->upper;
    double scales[2 * WIDTH];
    UP_TO(2 * WIDTH, s) scales[s] = f->scales[s];
    for (long i = 0; i < f->rows; i++) {
        const long row = f->order[i];
        const double *right = row < f->owned ? owned + row * WIDTH : overlap + (row - f->owned) * WIDTH;
        Quad sums[PAIRS] = {0};
        EACH_IN(lower, i, n) add_times(sums, lower.values + n * QUADS, x + (size_t)lower.columns[n] * WIDTH);
        UP_TO(WIDTH, s) x[i * WIDTH + s] = scales[s] * right[s] - TOTAL(sums, s);
    }
    for (long i = f->rows - 1; i >= 0; i--) {
        Quad sums[PAIRS] = {0}, found[PAIRS] = {0};
        double rest[WIDTH];
        for (long n = upper.starts[i + 1] - 1, first = upper.starts[i]; n >= first; n--)
            add_times(sums, upper.values + n * QUADS, x + (size_t)upper.columns[n] * WIDTH);
        UP_TO(WIDTH, s) rest[s] = x[i * WIDTH + s] - TOTAL(sums, s);
        add_times(found, f->inverses + i * QUADS, rest);
        UP_TO(WIDTH, s) x[i * WIDTH + s] = rest[s] = TOTAL(found, s);
        if (f->order[i] < f->owned)
            UP_TO(WIDTH, s) solution[(size_t)f->order[i] * WIDTH + s] = scales[WIDTH + s] * rest[s];
    }
}
