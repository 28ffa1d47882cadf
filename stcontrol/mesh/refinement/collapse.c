/* Remove vertices from a mesh of simplices with AXES coordinates, each by moving it to a neighbour. */
#include <math.h>
#include <stddef.h>

#define CORNERS (AXES + 1)
#define MOST (AXES < 4 ? 512 : 2048) /* A vertex with more simplices around it stays. */
#define TRIES 6
#define EACH_AXIS(a) for (int a = 0; a < AXES; a++)

/* Cells or facets. One that is gone begins with −1. `first` and `next` list those at each vertex,
 * by the places of that vertex in `rows`. */
typedef struct {
    long count, width;
    INDEX *rows;
    const INDEX *labels;
    INDEX *first, *next;
} Simplices;

typedef struct {
    long vertices;
    double *points;
    const double *metrics;
    Simplices cells, facets;
    INDEX *seen;
    double shortest, longest, quality, cosine;
} Mesh;

typedef struct {
    int count;
    INDEX places[MOST];
} Star;

static void link_all(const Simplices *s) {
    for (long place = 0; place < s->count * s->width; place++) {
        s->next[place] = s->first[s->rows[place]];
        s->first[s->rows[place]] = place;
    }
}

static inline INDEX *row_of(const Simplices *s, INDEX place, int width) {
    return s->rows + place / width * width;
}

static inline int holds(const INDEX *row, int width, INDEX v) {
    int found = 0;
    for (int i = 0; i < width; i++) found |= row[i] == v;
    return found;
}

static inline int find_star(const Simplices *s, int width, INDEX v, Star *star) {
    star->count = 0;
    for (INDEX *link = s->first + v; *link >= 0;) {
        if (*row_of(s, *link, width) < 0) {
            *link = s->next[*link];
            continue;
        }
        if (star->count == MOST) return 0;
        star->places[star->count++] = *link;
        link = s->next + *link;
    }
    return 1;
}

static inline double squared_length(const Mesh *m, INDEX v, INDEX w) {
    const double *x = m->points + (size_t)AXES * v, *y = m->points + (size_t)AXES * w;
    const double *p = m->metrics + (size_t)AXES * AXES * v, *q = m->metrics + (size_t)AXES * AXES * w;
    double sum = 0;
    EACH_AXIS(a) EACH_AXIS(b) sum += (p[a * AXES + b] + q[a * AXES + b]) * (x[a] - y[a]) * (x[b] - y[b]);
    return sum / 2;
}

/* Coordinates in which the metric at v is the plain one. */
typedef struct {
    double matrix[AXES][AXES];
    const double *points;
} Frame;

static Frame frame_at(const Mesh *m, INDEX v) {
    Frame f = {{{0}}, m->points};
    EACH_AXIS(a) for (int b = a; b < AXES; b++) {
        double rest = m->metrics[((size_t)v * AXES + a) * AXES + b];
        for (int c = 0; c < a; c++) rest -= f.matrix[c][a] * f.matrix[c][b];
        f.matrix[a][b] = a == b ? sqrt(rest) : rest / f.matrix[a][a];
    }
    return f;
}

/* The edges from `apex` to all corners of a row but one. */
static inline void edges_from(
    const Frame *f, const INDEX *row, int width, int left_out, INDEX apex, double edges[][AXES]
) {
    const double *x = f->points + (size_t)AXES * apex;
    for (int i = 1; i < width; i++) {
        const double *y = f->points + (size_t)AXES * row[(left_out + i) % width];
        EACH_AXIS(a) {
            edges[i - 1][a] = 0;
            for (int b = a; b < AXES; b++) edges[i - 1][a] += f->matrix[a][b] * (y[b] - x[b]);
        }
    }
}

static inline void normal_to(double e[][AXES], double *n) {
#if AXES == 2
    n[0] = -e[0][1], n[1] = e[0][0];
#elif AXES == 4
    EACH_AXIS(a) {
        n[a] = 0;
        for (int i = 0; i < 3; i++) {
            const int b = (a + 1 + i) % 4, c = (a + 1 + (i + 1) % 3) % 4, d = (a + 1 + (i + 2) % 3) % 4;
            n[a] += (a % 2 ? 1 : -1) * e[0][b] * (e[1][c] * e[2][d] - e[1][d] * e[2][c]);
        }
    }
#else
    EACH_AXIS(a) n[a] = e[0][(a + 1) % 3] * e[1][(a + 2) % 3] - e[0][(a + 2) % 3] * e[1][(a + 1) % 3];
#endif
}

static inline double dot(const double *x, const double *y) {
    double sum = 0;
    EACH_AXIS(a) sum += x[a] * y[a];
    return sum;
}

/* The signed shape of a cell with `apex` at this place: ±1 if it is regular, and 0 if flat. */
static inline double shape(const Mesh *m, const Frame *f, INDEX place, INDEX apex) {
    double edges[AXES][AXES], normal[AXES], total[AXES] = {0}, squares = 0;
    edges_from(f, row_of(&m->cells, place, CORNERS), CORNERS, place % CORNERS, apex, edges);
    normal_to(edges, normal);
    EACH_AXIS(i) {
        squares += CORNERS * dot(edges[i], edges[i]);
        EACH_AXIS(a) total[a] += edges[i][a];
    }
    const double mean = (squares - dot(total, total)) / (AXES * CORNERS / 2);
    const double regular = AXES == 2 ? sqrt(0.75) : AXES == 3 ? sqrt(0.5 * mean) : sqrt(0.3125) * mean;
    return dot(normal, edges[AXES - 1]) / (regular * mean);
}

/* Whether each label around the vertex is also found around its edge to w. */
static inline int keeps_labels(const Simplices *s, int width, const Star *star, INDEX w) {
    INDEX shared[MOST];
    int count = 0;
    for (int i = 0; i < star->count; i++)
        if (holds(row_of(s, star->places[i], width), width, w))
            shared[count++] = s->labels[star->places[i] / width];
    for (int i = 0; i < star->count; i++)
        if (!holds(shared, count, s->labels[star->places[i] / width])) return 0;
    return 1;
}

static int keeps_normals(const Mesh *m, const Frame *f, const Star *star, INDEX v, INDEX w) {
    for (int i = 0; i < star->count; i++) {
        const INDEX place = star->places[i], *row = row_of(&m->facets, place, AXES);
        double edges[AXES][AXES], before[AXES], after[AXES];
        if (holds(row, AXES, w)) continue;
        edges_from(f, row, AXES, place % AXES, v, edges), normal_to(edges, before);
        edges_from(f, row, AXES, place % AXES, w, edges), normal_to(edges, after);
        if (dot(before, after) <= m->cosine * sqrt(dot(before, before) * dot(after, after))) return 0;
    }
    return 1;
}

/* Whether v and w have no common neighbour but in their common cells. A curved wall could pinch. */
static int keeps_topology(const Mesh *m, const Star *star, const INDEX *near, int count, INDEX w) {
    Star other;
    if (!find_star(&m->cells, CORNERS, w, &other)) return 0;
    for (int n = 0; n < count; n++) {
        int is_common = 0, is_shared = 0;
        for (int i = 0; i < other.count; i++)
            is_common |= holds(row_of(&m->cells, other.places[i], CORNERS), CORNERS, near[n]);
        for (int i = 0; i < star->count && is_common; i++) {
            const INDEX *row = row_of(&m->cells, star->places[i], CORNERS);
            is_shared |= holds(row, CORNERS, w) && holds(row, CORNERS, near[n]);
        }
        if (is_common && !is_shared) return 0;
    }
    return 1;
}

static void move(const Simplices *s, int width, const Star *star, INDEX v, INDEX w) {
    for (int i = 0; i < star->count; i++) {
        const INDEX place = star->places[i];
        INDEX *row = row_of(s, place, width);
        if (holds(row, width, w)) *row = -1;
        else s->rows[place] = w, s->next[place] = s->first[w], s->first[w] = place;
    }
    s->first[v] = -1;
}

/* Move v along one of its short edges: that which leaves the best shapes. */
static void try_to_remove(const Mesh *m, INDEX v) {
    Star cells, facets;
    INDEX near[AXES * MOST], best = -1;
    double lengths[AXES * MOST], signs[MOST], needed = 1;
    int count = 0;
    if (!find_star(&m->cells, CORNERS, v, &cells) || !find_star(&m->facets, AXES, v, &facets)) return;
    m->seen[v] = v;
    for (int i = 0; i < cells.count; i++) for (int j = 0; j < CORNERS; j++) {
        const INDEX w = row_of(&m->cells, cells.places[i], CORNERS)[j];
        if (m->seen[w] != v) m->seen[w] = v, near[count++] = w;
    }
    const double least = m->shortest * m->shortest;
    int is_crowded = 0;
    for (int n = 0; n < count; n++) {
        m->seen[near[n]] = -1;
        is_crowded |= (lengths[n] = squared_length(m, v, near[n])) < least;
    }
    if (!is_crowded) return;
    const Frame f = frame_at(m, v);
    for (int i = 0; i < cells.count; i++) {
        const double before = shape(m, &f, cells.places[i], v);
        signs[i] = copysign(1, before), needed = fmin(needed, fabs(before));
    }
    needed = fmin(m->quality, needed);
    for (int tries = 0; tries < TRIES; tries++) {
        int n = 0;
        for (int i = 1; i < count; i++) if (lengths[i] < lengths[n]) n = i;
        if (lengths[n] >= least) break;
        const INDEX w = near[n];
        lengths[n] = least;
        if (!keeps_labels(&m->facets, AXES, &facets, w) || !keeps_labels(&m->cells, CORNERS, &cells, w)) {
            tries--;
            continue;
        }
        double worst = 1;
        for (int i = 0; i < cells.count && worst > needed; i++)
            if (!holds(row_of(&m->cells, cells.places[i], CORNERS), CORNERS, w))
                worst = fmin(worst, signs[i] * shape(m, &f, cells.places[i], w));
        for (int i = 0; i < count && worst > needed; i++)
            if (squared_length(m, w, near[i]) > m->longest * m->longest) worst = 0;
        if (worst <= needed || !keeps_normals(m, &f, &facets, v, w)) continue;
        if (!facets.count || keeps_topology(m, &cells, near, count, w)) needed = worst, best = w;
    }
    if (best < 0) return;
    move(&m->cells, CORNERS, &cells, v, best);
    move(&m->facets, AXES, &facets, v, best);
}

/* Move an inner vertex towards the middle of its cells, if that betters the worst of them. */
static void try_to_centre(const Mesh *m, INDEX v) {
    Star cells, facets;
    double *x = m->points + (size_t)AXES * v, old[AXES], step[AXES] = {0}, signs[MOST], needed = 1;
    if (!find_star(&m->cells, CORNERS, v, &cells) || !find_star(&m->facets, AXES, v, &facets)) return;
    if (facets.count) return;
    const Frame f = frame_at(m, v);
    for (int i = 0; i < cells.count; i++) {
        const INDEX place = cells.places[i], *row = row_of(&m->cells, place, CORNERS);
        if (m->cells.labels[place / CORNERS] != m->cells.labels[cells.places[0] / CORNERS]) return;
        const double before = shape(m, &f, place, v);
        signs[i] = copysign(1, before), needed = fmin(needed, fabs(before));
        for (int j = 0; j < CORNERS; j++) EACH_AXIS(a) step[a] += m->points[(size_t)AXES * row[j] + a] - x[a];
    }
    EACH_AXIS(a) old[a] = x[a];
    for (double share = 1; share > 0.2; share /= 3) {
        double worst = 1;
        EACH_AXIS(a) x[a] = old[a] + share * step[a] / (AXES * cells.count);
        for (int i = 0; i < cells.count && worst > needed; i++)
            worst = fmin(worst, signs[i] * shape(m, &f, cells.places[i], v));
        if (worst > needed) return;
    }
    EACH_AXIS(a) x[a] = old[a];
}

/* `first` and `seen` begin as −1. The shortest edges go first. */
void collapse(Mesh *m, long passes, long may_move) {
    const double shortest = m->shortest;
    link_all(&m->cells), link_all(&m->facets);
    for (long pass = 0; pass < passes; pass++) {
        m->shortest = shortest * fmin(1, 0.6 + 0.2 * pass);
        for (INDEX v = 0; v < m->vertices; v++) if (m->cells.first[v] >= 0) try_to_remove(m, v);
        for (INDEX v = 0; v < m->vertices && may_move && pass > 0; v++)
            if (m->cells.first[v] >= 0) try_to_centre(m, v);
    }
}
