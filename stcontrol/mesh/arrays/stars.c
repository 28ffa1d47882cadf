/* The cells around each vertex of a mesh of simplices with so many CORNERS, and what they tell.
 *
 * A place in `cells` also stands for a side: the facet of that cell which lacks that corner.
 */
#include <stddef.h>

#define EACH(i) for (int i = 0; i < CORNERS; i++)

/* The cells at vertex v are `around[starts[v]]` and on, up to the next start. */
typedef struct {
    long count, vertices;
    const INDEX *cells;
    INDEX *starts, *around;
} Stars;

#define EACH_CELL_AT(v, c) \
    for (long n = s->starts[v], c; n < s->starts[v + 1] && (c = s->around[n], 1); n++)

/* `starts` begins as zeros, and has two more entries than there are vertices. */
void fill(const Stars *s) {
    INDEX *restrict starts = s->starts, own[CORNERS];
    for (long c = 0; c < s->count; c++) {
        EACH(i) own[i] = s->cells[c * CORNERS + i];
        EACH(i) starts[own[i] + 2]++;
    }
    for (long v = 0; v < s->vertices; v++) starts[v + 2] += starts[v + 1];
    for (long c = 0; c < s->count; c++) { /* Reading before writing lets the reads overlap. */
        EACH(i) own[i] = s->cells[c * CORNERS + i];
        EACH(i) own[i] = starts[own[i] + 1]++;
        EACH(i) s->around[own[i]] = c;
    }
}

/* The first so many vertices with their neighbours, as compressed rows. `seen` begins as −1. */
void neighbours(const Stars *s, long rows, INDEX *seen, INDEX *starts, INDEX *columns) {
    long filled = starts[0] = 0;
    for (long v = 0; v < rows; v++) {
        EACH_CELL_AT(v, c) EACH(i) {
            const INDEX w = s->cells[c * CORNERS + i];
            if (__builtin_expect(seen[w] != v, 0)) seen[w] = v, columns[filled++] = w;
        }
        starts[v + 1] = filled;
    }
}

/* The first side that has these CORNERS − 1 vertices, or −1. */
static inline long side_with(const Stars *s, const INDEX *facet) {
    EACH_CELL_AT(facet[0], c) {
        int missing = 0, lacking = 0;
        EACH(i) {
            int is_there = 0;
            for (int j = 0; j < CORNERS - 1; j++) is_there |= s->cells[c * CORNERS + i] == facet[j];
            missing += !is_there, lacking += is_there ? 0 : i;
        }
        if (missing == 1) return c * CORNERS + lacking;
    }
    return -1;
}

void sides(const Stars *s, long count, const INDEX *facets, INDEX *found) {
    for (long f = 0; f < count; f++) found[f] = side_with(s, facets + f * (CORNERS - 1));
}

/* Pair the sides, each at its lowest vertex. `twins` begins as −1, which the outer ones keep.
 *
 * The hash `table` and its `stamps`, which begin as −1, have a `size` that is a power of two.
 */
void pair(const Stars *s, long size, INDEX *table, INDEX *stamps, INDEX *twins) {
    for (long v = 0; v < s->vertices; v++) EACH_CELL_AT(v, c) {
        const INDEX *row = s->cells + c * CORNERS;
        int lower = 0;
        EACH(i) lower += row[i] < v;
        if (lower < 2) EACH(i) if (lower ? row[i] < v : row[i] != v) {
            uint64_t key = 0;
            EACH(j) key += j == i ? 0 : (uint64_t)row[j] * row[j] + 0x9E37 * (uint64_t)row[j];
            for (long slot = key * 0x9E3779B97F4A7C15 >> 32 & (size - 1);; slot = (slot + 1) & (size - 1)) {
                if (stamps[slot] != v) {
                    stamps[slot] = v, table[slot] = c * CORNERS + i;
                    break;
                }
                const INDEX side = table[slot], *other = s->cells + side - side % CORNERS;
                int common = 0;
                EACH(j) EACH(k) common += j != i && k != side % CORNERS && row[j] == other[k];
                if (common == CORNERS - 1) {
                    twins[side] = c * CORNERS + i, twins[c * CORNERS + i] = side;
                    break;
                }
            }
        }
    }
}
