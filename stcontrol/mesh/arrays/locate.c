/* Visit each simplex once, and in it the points that a tree finds near it.
 *
 * A simplex has CORNERS corners with AXES coordinates, so it is a cell or a facet. A point has the
 * first KNOWN of those. Nothing is stored for the simplices, of which there may be many more.
 */
#include <math.h>
#include <stddef.h>

#define LEAF 8
#define BATCH 32 /* So many simplices in a row share one search, */
#define SPREAD 4 /* while they span at most so many times the last one's extent. */
#define EACH(i) for (int i = 0; i < CORNERS; i++)
#define EACH_AXIS(a) for (int a = 0; a < AXES; a++)

typedef struct {
    double x[KNOWN], number;
} Point;

typedef struct {
    long simplices, count;
    const INDEX *corners;
    const double *vertices;
    Point *points; /* They get the order of the tree. */
    char *axes;    /* For the middle point of each branch, the axis along which that is cut. */
    double margin; /* By this share of its size a simplex reaches out. */
} Sweep;

/* The last row of a facet's `inverse` gives the distance from its plane, in its own size. */
typedef struct {
    long number;
    int is_inverted;
    const double *corners[CORNERS];
    double lower[AXES], upper[AXES], size, inverse[AXES][AXES];
} Simplex;

typedef void Visit(const Sweep *, const Simplex *, const Point *, void *);

static void plant(const Sweep *k, long first, long stop, const double *units) {
    if (stop - first <= LEAF) return;
    Point *p = k->points;
    double widest = -1;
    int axis = 0;
    for (int a = 0; a < KNOWN; a++) {
        double low = p[first].x[a], high = low;
        for (long i = first; i < stop; i += 1 + (stop - first) / 61)
            low = fmin(low, p[i].x[a]), high = fmax(high, p[i].x[a]);
        if ((high - low) / units[a] > widest) widest = (high - low) / units[a], axis = a;
    }
    const long middle = (first + stop) / 2;
    for (long left = first, right = stop - 1; left < right;) { /* Hoare's selection. */
        const double pivot = p[middle].x[axis];
        long i = left, j = right;
        while (i <= j) {
            while (p[i].x[axis] < pivot) i++;
            while (p[j].x[axis] > pivot) j--;
            if (i > j) break;
            const Point other = p[i];
            p[i++] = p[j], p[j--] = other;
        }
        if (j < middle) left = i;
        if (middle < i) right = j;
    }
    k->axes[middle] = axis;
    plant(k, first, middle, units), plant(k, middle + 1, stop, units);
}

/* Make the last row the normal of the others, by Gram and Schmidt. */
static void complete(double edges[AXES][AXES], double size) {
    double basis[AXES][AXES], longest = 0;
    for (int i = 0; i < 2 * AXES - 1; i++) {
        double rest[AXES], square = 0;
        EACH_AXIS(a) rest[a] = i < AXES - 1 ? edges[i][a] : a == i - AXES + 1;
        for (int j = 0; j < i && j < AXES - 1; j++) {
            double product = 0;
            EACH_AXIS(a) product += rest[a] * basis[j][a];
            EACH_AXIS(a) rest[a] -= product * basis[j][a];
        }
        EACH_AXIS(a) square += rest[a] * rest[a];
        if (i < AXES - 1) EACH_AXIS(a) basis[i][a] = rest[a] / sqrt(square);
        else if (square > longest) {
            longest = square;
            EACH_AXIS(a) edges[AXES - 1][a] = size * rest[a] / sqrt(square);
        }
    }
}

static void invert(Simplex *s) {
    double edges[AXES][AXES], rows[AXES][2 * AXES];
    for (int i = 1; i < CORNERS; i++) EACH_AXIS(a) edges[i - 1][a] = s->corners[i][a] - s->corners[0][a];
    if (CORNERS == AXES) complete(edges, s->size);
    EACH_AXIS(a) EACH_AXIS(i) rows[a][i] = edges[i][a], rows[a][AXES + i] = a == i;
    int used = 0, pivots[AXES];
    EACH_AXIS(i) { /* Gauss and Jordan. Each axis counts in the simplex's extent along it. */
        double best = -1;
        pivots[i] = 0;
        EACH_AXIS(a) {
            const double size = fabs(rows[a][i]) / (CORNERS == AXES ? 1 : s->upper[a] - s->lower[a]);
            if (!(used >> a & 1) && size > best) best = size, pivots[i] = a;
        }
        used |= 1 << pivots[i];
        double *own = rows[pivots[i]];
        const double scale = 1 / own[i];
        for (int j = 0; j < 2 * AXES; j++) own[j] *= scale;
        EACH_AXIS(a) if (a != pivots[i]) {
            const double factor = rows[a][i];
            for (int j = 0; j < 2 * AXES; j++) rows[a][j] -= factor * own[j];
        }
    }
    EACH_AXIS(i) EACH_AXIS(a) s->inverse[i][a] = rows[pivots[i]][AXES + a];
    s->is_inverted = 1;
}

/* The barycentric coordinates of x, followed for a facet by the distance. */
static inline void coordinates(const Simplex *s, const double *x, double *weights) {
    weights[0] = 1;
    EACH_AXIS(i) {
        weights[i + 1] = 0;
        EACH_AXIS(a) weights[i + 1] += s->inverse[i][a] * (x[a] - s->corners[0][a]);
        if (i + 1 < CORNERS) weights[0] -= weights[i + 1];
    }
}

static inline int holds(const double *lower, const double *upper, const Point *p) {
    int is_within = 1;
    for (int a = 0; a < KNOWN; a++) is_within &= (lower[a] <= p->x[a]) & (p->x[a] <= upper[a]);
    return is_within;
}

typedef struct {
    int count;
    double lower[KNOWN], upper[KNOWN];
    Simplex simplices[BATCH];
} Batch;

/* Add the simplex to the batch, unless that is full or far from it. */
static inline int joins(Batch *b, const Simplex *s) {
    double lower[KNOWN], upper[KNOWN];
    int is_near = b->count < BATCH;
    for (int a = 0; a < KNOWN; a++) {
        lower[a] = b->count && b->lower[a] < s->lower[a] ? b->lower[a] : s->lower[a];
        upper[a] = b->count && b->upper[a] > s->upper[a] ? b->upper[a] : s->upper[a];
        is_near &= upper[a] - lower[a] <= SPREAD * (s->upper[a] - s->lower[a]);
    }
    if (b->count && !is_near) return 0;
    for (int a = 0; a < KNOWN; a++) b->lower[a] = lower[a], b->upper[a] = upper[a];
    b->simplices[b->count++] = *s;
    return 1;
}

static inline void search(const Sweep *k, Batch *b, Visit *visit, void *result) {
    long branches[128];
    branches[0] = 0, branches[1] = k->count;
    for (int top = b->count ? 2 : 0; top;) {
        long stop = branches[--top], first = branches[--top];
        if (stop - first > LEAF) {
            const long middle = (first + stop) / 2;
            const int axis = k->axes[middle];
            const int is_low = b->lower[axis] <= k->points[middle].x[axis];
            const int is_high = b->upper[axis] >= k->points[middle].x[axis];
            if (is_low) branches[top++] = first, branches[top++] = middle;
            if (is_high) branches[top++] = middle + 1, branches[top++] = stop;
            first = middle, stop = middle + (is_low && is_high);
        }
        for (const Point *p = k->points + first; p < k->points + stop; p++) {
            if (!holds(b->lower, b->upper, p)) continue;
            for (Simplex *s = b->simplices; s < b->simplices + b->count; s++) {
                if (!holds(s->lower, s->upper, p)) continue;
                if (!s->is_inverted) invert(s);
                visit(k, s, p, result);
            }
        }
    }
    b->count = 0;
}

static inline void sweep(const Sweep *k, const double *span, Visit *visit, void *result) {
    Batch batch = {0};
    double units[KNOWN];
    for (int a = 0; a < KNOWN && k->count; a++) {
        double low = k->points->x[a], high = low;
        for (long i = 0; i < k->count; i++) low = fmin(low, k->points[i].x[a]), high = fmax(high, k->points[i].x[a]);
        units[a] = high > low ? high - low : 1;
    }
    plant(k, 0, k->count, units);
    for (long n = 0; n < k->simplices && k->count; n++) {
        Simplex s;
        s.number = n, s.is_inverted = 0, s.size = 0;
        EACH(i) s.corners[i] = k->vertices + (size_t)AXES * k->corners[n * CORNERS + i];
        EACH_AXIS(a) {
            s.lower[a] = s.upper[a] = s.corners[0][a];
            EACH(i) {
                s.lower[a] = s.corners[i][a] < s.lower[a] ? s.corners[i][a] : s.lower[a];
                s.upper[a] = s.corners[i][a] > s.upper[a] ? s.corners[i][a] : s.upper[a];
            }
            s.size = s.upper[a] - s.lower[a] > s.size ? s.upper[a] - s.lower[a] : s.size;
        }
        if (span && (s.upper[AXES - 1] <= span[0] || s.lower[AXES - 1] >= span[1])) continue;
        EACH_AXIS(a) {
            const double reach = k->margin * (CORNERS == AXES ? s.size : s.upper[a] - s.lower[a]);
            s.lower[a] -= reach, s.upper[a] += reach;
        }
        if (!joins(&batch, &s)) search(k, &batch, visit, result), joins(&batch, &s);
    }
    search(k, &batch, visit, result);
}

#if KNOWN == AXES

typedef struct {
    long *simplices;
    double *weights, *outside;
} Located;

static void improve(const Sweep *k, const Simplex *s, const Point *p, void *result) {
    const Located *best = result;
    const long row = p->number;
    double weights[AXES + 1], outside = CORNERS == AXES ? 0 : -1;
    coordinates(s, p->x, weights);
    EACH(i) outside = -weights[i] > outside ? -weights[i] : outside;
    if (CORNERS == AXES) outside += fabs(weights[AXES]);
    if (!(outside < best->outside[row])) return;
    best->simplices[row] = s->number, best->outside[row] = outside;
    EACH(i) best->weights[row * CORNERS + i] = weights[i];
}

/* Give each point the simplex that it is least outside of. */
void locate(const Sweep *k, Located *best) { sweep(k, NULL, improve, best); }

#else

/* Each row of `sums` has a time, and so many integrals of the `values` of the simplices. */
typedef struct {
    double start, end;
    long width;
    const double *values;
    double *sums;
} Lines;

static void add(const Sweep *k, const Simplex *s, const Point *p, void *result) {
    const Lines *lines = result;
    const double early = s->lower[AXES - 1], late = s->upper[AXES - 1];
    double x[AXES], first[AXES + 1], last[AXES + 1];
    for (int a = 0; a < KNOWN; a++) x[a] = p->x[a];
    x[KNOWN] = early, coordinates(s, x, first);
    x[KNOWN] = late, coordinates(s, x, last);
    if (CORNERS == AXES && fabs(first[AXES]) > k->margin) return;
    double enter = lines->start, leave = lines->end;
    EACH(i) {
        const double rise = last[i] - first[i], zero = early - first[i] / rise * (late - early);
        if (rise > 1e-9) enter = fmax(enter, zero);
        else if (rise < -1e-9) leave = fmin(leave, zero);
        else if (first[i] < -k->margin) return;
    }
    if (leave - enter <= 1e-9 * fmin(late - early, lines->end - lines->start)) return;
    double *sums = lines->sums + (long)p->number * (lines->width + 1);
    sums[0] += leave - enter;
    for (long c = 0; c < lines->width; c++) sums[c + 1] += (leave - enter) * lines->values[s->number * lines->width + c];
}

/* Integrate along the lines in time through the points. */
void integrate(const Sweep *k, Lines *lines) { sweep(k, (double[]){lines->start, lines->end}, add, lines); }

#endif
