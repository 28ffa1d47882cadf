/* R A P for a matrix A of blocks with QUADS times four numbers, and scalar matrices R and P.
 *
 * Each row of R A is summed and then used at once, so that product is never stored.
 */
#include <stddef.h>

typedef double Quad __attribute__((vector_size(32), aligned(8)));

typedef struct {
    const INDEX *starts, *columns;
    double *values;
} Rows;

/* A is `own` beside `other`, whose columns come after the `owned` ones. `near` and the zeros of `sums`
 * have room for a row of R A, and `slots` and `places` are −1 for each row and each column of P. */
typedef struct {
    long rows, owned;
    Rows restriction, own, other, interpolation;
    INDEX *slots, *near, *places;
    Quad *sums;
} Product;

static inline __attribute__((always_inline)) long gather(const Product *k, long row, int width) {
    long count = 0;
    for (long r = k->restriction.starts[row]; r < k->restriction.starts[row + 1]; r++) {
        const INDEX fine = k->restriction.columns[r];
        const double weight = k->restriction.values[r];
        for (int is_other = 0; is_other < (k->other.starts ? 2 : 1); is_other++) {
            const Rows a = is_other ? k->other : k->own;
            for (long n = a.starts[fine], end = a.starts[fine + 1]; n < end; n++) {
                const INDEX column = a.columns[n] + is_other * k->owned;
                const long is_new = k->slots[column] < 0, slot = k->slots[column] + is_new * (count + 1);
                k->near[count] = column, k->slots[column] = slot, count += is_new; /* With no branch. */
                const Quad *block = (const Quad *)a.values + n * width;
                for (int e = 0; e < width; e++) k->sums[slot * width + e] += weight * block[e];
            }
        }
    }
    for (long i = 0; i < count; i++) k->slots[k->near[i]] = -1;
    return count;
}

/* Write where the rows of the product start, and their columns if there is room for those. */
void pattern(const Product *k, INDEX *starts, INDEX *columns) {
    const Rows p = k->interpolation;
    long filled = starts[0] = 0;
    for (long row = 0; row < k->rows; row++) {
        for (long i = 0, count = gather(k, row, 0); i < count; i++)
            for (long n = p.starts[k->near[i]]; n < p.starts[k->near[i] + 1]; n++) {
                if (k->places[p.columns[n]] == row) continue;
                k->places[p.columns[n]] = row;
                if (columns) columns[filled] = p.columns[n];
                filled++;
            }
        starts[row + 1] = filled;
    }
}

/* Add the product to `values`. */
void multiply(const Product *k, const INDEX *starts, const INDEX *columns, Quad *values) {
    const Rows p = k->interpolation;
    for (long row = 0; row < k->rows; row++) {
        for (long n = starts[row]; n < starts[row + 1]; n++) k->places[columns[n]] = n;
        for (long i = 0, count = gather(k, row, QUADS); i < count; i++) {
            Quad sum[QUADS];
            for (int e = 0; e < QUADS; e++) sum[e] = k->sums[i * QUADS + e], k->sums[i * QUADS + e] = (Quad){0};
            for (long n = p.starts[k->near[i]], end = p.starts[k->near[i] + 1]; n < end; n++) {
                Quad *block = values + (size_t)k->places[p.columns[n]] * QUADS;
                const double weight = p.values[n];
                for (int e = 0; e < QUADS; e++) block[e] += weight * sum[e];
            }
        }
    }
}
