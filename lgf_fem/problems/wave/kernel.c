/* Time steps of the wave equation on a box of spectral elements, with a perfectly matched layer. See spectral.py.
 *
 * Compiled with REAL, its size REAL_BYTES, and the elements' DEGREE.
 *
 * A field is indexed [slow][middle][j][e]. Along the last axis, node j of each element e comes in one segment, so
 * that a vector holds the same node of neighbouring elements. An element's last node is node 0 of the next.
 * A mesh of fewer dimensions has no elements along the first axes.
 */
#include <stdint.h>
#include <string.h>
#if defined(__SSE__)
#include <xmmintrin.h>
#endif

#if defined(__AVX512F__)
#define BYTES 64
#elif defined(__AVX__)
#define BYTES 32
#else
#define BYTES 16
#endif
#define LANES (BYTES / REAL_BYTES)
#define P DEGREE
#define NODES (P + 1)
#define EACH(j) _Pragma("GCC unroll 9") for (int j = 0; j < NODES; j++)
#define INLINE static inline __attribute__((always_inline))

typedef REAL vector __attribute__((vector_size(BYTES), aligned(REAL_BYTES)));
#define AT(pointer) (*(vector *)(pointer))

typedef struct {
    /* The elements; how many of the first lie in the layer; and the first that lies in it at the far end. */
    int64_t count, layer_before, layer_from;
    /* The length of a row of the tables below. */
    int64_t stride;
    /* [i][j]: the second derivative; the first; and from the first's values back to the second. */
    const REAL *second, *first, *back;
    /* [2][e]: factors on an element's first and last node. 2 at the ends of the axis, where it has no neighbour. */
    const REAL *ends;
    /* [j][e]: the layer's filter is  memory = decay memory + gain x,  x += memory. */
    const REAL *decay, *gain;
} Axis;

typedef struct {
    /* [point][entry]: indices in a field, and weights. */
    int64_t count, entries;
    const int64_t *indices;
    const REAL *weights;
} Points;

typedef struct {
    Axis axes[3];
    /* The step squared over the slowness squared; 0 at fixed nodes and in the padding. */
    const REAL *inverse;
    /* Space for DEGREE + 1 planes, a segment, and one more value. */
    REAL *scratch;
} Grid;

int64_t lanes(void) { return LANES; }

INLINE void multiply(const REAL *matrix, const vector *in, vector *out) {
    EACH(i) {
        vector sum = matrix[i * NODES] * in[0];
        EACH(j) if (j) sum += matrix[i * NODES + j] * in[j];
        out[i] = sum;
    }
}

INLINE void filter(vector *values, const vector *decay, const vector *gain, REAL *memory) {
    EACH(j) values[j] += AT(memory + j * LANES) = decay[j] * AT(memory + j * LANES) + gain[j] * values[j];
}

/* In the layer each of the two derivatives is filtered in time. The adjoint has the outer filter on its other side. */
INLINE void stretched(const Axis *axis, vector *in, vector *out, const vector *decay, const vector *gain,
                      REAL **memory, int adjoint) {
    vector slopes[NODES];
    if (adjoint) filter(in, decay, gain, *memory);
    multiply(axis->first, in, slopes);
    filter(slopes, decay, gain, *memory + NODES * LANES);
    multiply(axis->back, slopes, out);
    if (!adjoint) filter(out, decay, gain, *memory);
    *memory += 2 * NODES * LANES;
}

/* One element of a slow axis, whose nodes are `size` values long. Adds to node 0, and sets or adds to the others. */
INLINE void across(const Axis *axis, int64_t e, const REAL *restrict field, REAL *restrict force, int64_t size,
                   REAL **memory, int adjoint, int adds) {
    const int in_layer = e < axis->layer_before || e >= axis->layer_from;
    const REAL first = axis->ends[e], last = axis->ends[axis->stride + e];
    REAL second[NODES * NODES];
    memcpy(second, axis->second, sizeof second);
    vector decay[NODES], gain[NODES];
    EACH(j) {
        decay[j] = (vector){0} + axis->decay[j * axis->stride + e];
        gain[j] = (vector){0} + axis->gain[j * axis->stride + e];
    }
    for (int64_t i = 0; i < size; i += LANES) {
        vector in[NODES], out[NODES];
        EACH(j) in[j] = AT(field + j * size + i);
        if (in_layer) stretched(axis, in, out, decay, gain, memory, adjoint);
        else multiply(second, in, out);
        out[0] *= first;
        out[P] *= last;
        EACH(j) AT(force + j * size + i) = j && !adds ? out[j] : AT(force + j * size + i) + out[j];
    }
}

/* Adds a row's derivative along the last axis, but for the elements' last nodes. Those go to `handed`, one further on. */
INLINE void along(const Axis *axis, const REAL *restrict row, REAL *restrict force, REAL *restrict handed,
                  REAL **memory, int adjoint) {
    const int64_t stride = axis->stride;
    REAL second[NODES * NODES];
    memcpy(second, axis->second, sizeof second);
    for (int64_t e = 0; e < stride; e += LANES) {
        vector in[NODES], out[NODES];
        EACH(j) in[j] = AT(row + (j < P ? j * stride : 1) + e);
        if (e < axis->layer_before || (e + LANES > axis->layer_from && axis->layer_from < axis->count)) {
            vector decay[NODES], gain[NODES];
            EACH(j) {
                decay[j] = AT(axis->decay + j * stride + e);
                gain[j] = AT(axis->gain + j * stride + e);
            }
            stretched(axis, in, out, decay, gain, memory, adjoint);
        } else multiply(second, in, out);
        out[0] *= AT(axis->ends + e);
        AT(handed + e + 1) = out[P] * AT(axis->ends + stride + e);
        EACH(j) if (j < P) AT(force + j * stride + e) += out[j];
    }
}

/* Overwrites `before` with the next field. A forward step may keep its acceleration in `kept`; an adjoint one adds
 * the product of that with its own field to `sums`. */
INLINE void step(const Grid *grid, const REAL *restrict now, REAL *restrict before, REAL *memory,
                 REAL *restrict kept, REAL *restrict sums, int adjoint) {
    const Axis *slow = grid->axes, *middle = slow + 1, *fast = slow + 2;
    const int64_t stride = fast->stride, row = P * stride, plane = (P * middle->count + 1) * row;
    REAL *restrict force = grid->scratch, *restrict handed = force + NODES * plane;
    memset(force, 0, plane * sizeof(REAL));
    for (int64_t e = 0; e <= slow->count; e++) {
        if (e < slow->count) across(slow, e, now + e * P * plane, force, plane, &memory, adjoint, 0);
        for (int64_t j = 0; j < (e < slow->count ? P : 1); j++) {
            const int64_t first = (e * P + j) * plane;
            REAL *forces = force + j * plane;
            for (int64_t m = 0; m < middle->count; m++)
                across(middle, m, now + first + m * P * row, forces + m * P * row, row, &memory, adjoint, 1);
            for (int64_t r = 0; r < plane; r += row) {
                along(fast, now + first + r, forces + r, handed, &memory, adjoint);
                for (int64_t i = 0; i < stride; i += LANES) AT(forces + r + i) += AT(handed + i);
                for (int64_t i = r; i < r + row; i += LANES) {
                    const vector u = AT(now + first + i), acceleration = AT(grid->inverse + first + i) * AT(forces + i);
                    AT(before + first + i) = (u - AT(before + first + i)) + acceleration + u;
                    if (kept && adjoint) AT(sums + first + i) += AT(kept + first + i) * u;
                    else if (kept) AT(kept + first + i) = acceleration;
                }
            }
        }
        if (e < slow->count) memcpy(force, force + P * plane, plane * sizeof(REAL));
    }
}

static void inject(const Points *points, const double *values, REAL *field) {
    for (int64_t k = 0; k < points->count; k++)
        for (int64_t i = k * points->entries; i < (k + 1) * points->entries; i++)
            field[points->indices[i]] += points->weights[i] * (REAL)values[k];
}

static void sample(const Points *points, const REAL *field, double *values) {
    for (int64_t k = 0; k < points->count; k++) {
        REAL sum = 0;
        for (int64_t i = k * points->entries; i < (k + 1) * points->entries; i++)
            sum += points->weights[i] * field[points->indices[i]];
        values[k] = sum;
    }
}

/* Steps `first` to `last` - 1; for the adjoint, from the last down. The field of step n is in fields[n % 2].
 * `signals` and `record` have a row for each step. `kept` has a field for each `every`-th step from `first` on.
 * `record` and `kept` may be null, and `sums` is for the adjoint. */
void take_steps(const Grid *grid, REAL *even, REAL *odd, REAL *memory, int64_t first, int64_t last,
                const Points *sources, const double *signals, const Points *sensors, double *record,
                REAL *kept, int64_t every, REAL *sums) {
#if defined(__SSE__)
    /* Ahead of a wave the field is tiny, and subnormal numbers are slow. */
    const unsigned int modes = _mm_getcsr();
    _mm_setcsr(modes | 0x8040);
#endif
    const Axis *axes = grid->axes;
    const int64_t size = (P * axes[0].count + 1) * (P * axes[1].count + 1) * P * axes[2].stride;
    for (int64_t k = first; k < last; k++) {
        const int64_t n = sums ? first + last - 1 - k : k;
        REAL *now = n % 2 ? odd : even, *other = n % 2 ? even : odd;
        REAL *keep = kept && (n - first) % every == 0 ? kept + (n - first) / every * size : 0;
        if (record) sample(sensors, now, record + n * sensors->count);
        if (sums) step(grid, now, other, memory, keep, sums, 1);
        else step(grid, now, other, memory, keep, 0, 0);
        inject(sources, signals + n * sources->count, other);
        if (keep && !sums) inject(sources, signals + n * sources->count, keep);
    }
#if defined(__SSE__)
    _mm_setcsr(modes);
#endif
}
