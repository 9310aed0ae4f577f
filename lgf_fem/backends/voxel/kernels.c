/* The voxel engine's kernels. They are compiled for one REAL (float or double) and BLOCK_SIZE (components at a node).
 *
 * Nodal arrays are indexed [z][y][component][x] and cell arrays [z][y][x]; a cell has the index of its lowest
 * corner. Rows are padded to a multiple of 16. Kernels visit only the runs: the stretches of rows, in whole
 * sixteens, that touch a cell which is present. `jacobi` is the smoother's inverse diagonal. It is zero on every
 * unknown that is held, absent or another rank's, and so serves as the mask of the unknowns.
 */

#include <stdint.h>
#include <string.h>

#if defined(__AVX512F__)
#define BYTES 64
#elif defined(__AVX__)
#define BYTES 32
#else
#define BYTES 16
#endif
#ifndef SHIFTS
#define SHIFTS 0
#endif
#define LANES (BYTES / REAL_BYTES)
#define INLINE static inline __attribute__((always_inline))
#define UNROLL _Pragma("GCC unroll 24")

typedef REAL vector __attribute__((vector_size(BYTES), aligned(REAL_BYTES)));
typedef INTEGER lanes __attribute__((vector_size(BYTES)));

typedef struct {
    int64_t nx, ny;
    int64_t origin[3]; /* the place in the whole grid of the index 0, along z, y and x */
    int64_t run_count;
    const int32_t *runs; /* for each: its row (z * ny + y), its first x, and its end */
} Grid;

#define EACH_RUN(grid) \
    for (const int32_t *run = (grid)->runs; run < (grid)->runs + 3 * (grid)->run_count; run += 3)
/* `at` goes through a run's vectors in a nodal array. */
#define EACH_VECTOR(grid, at) \
    for (int64_t c_ = 0, at; c_ < BLOCK_SIZE; c_++) \
        for (int64_t x_ = run[1]; at = ((int64_t)run[0] * BLOCK_SIZE + c_) * (grid)->nx + x_, x_ < run[2]; x_ += LANES)
#define AT(pointer) (*(vector *)(pointer))

INLINE double total(vector v) {
    double sum = 0;
    for (int lane = 0; lane < LANES; lane++) sum += v[lane];
    return sum;
}

INLINE vector masked(vector v, vector jacobi) { return (vector)((lanes)v & (jacobi > 0)); }

/* Each lane gets its left neighbour's value; the first gets the last of the vector before. */
#if LANES == 16
#define SHIFTED 15, 16, 17, 18, 19, 20, 21, 22, 23, 24, 25, 26, 27, 28, 29, 30
#elif LANES == 8
#define SHIFTED 7, 8, 9, 10, 11, 12, 13, 14
#elif LANES == 4
#define SHIFTED 3, 4, 5, 6
#else
#define SHIFTED 1, 2
#endif
INLINE vector shifted(vector before, vector v) {
#ifdef __clang__
    return __builtin_shufflevector(before, v, SHIFTED);
#else
    return __builtin_shuffle(before, v, (lanes){SHIFTED});
#endif
}

INLINE vector permuted(vector v, lanes places) {
#ifdef __clang__
    vector found;
    UNROLL for (int lane = 0; lane < LANES; lane++) found[lane] = v[places[lane]];
    return found;
#else
    return __builtin_shuffle(v, places);
#endif
}

/* A brick's mirror symmetries split its matrix. After a Walsh-Hadamard transform of each component over the
 * corners, block s of eight couples only the modes MODE(s, c) of the components c. Mode 0 is a shift. It has no energy, and
 * counts only in kernels that are compiled with SHIFTS, for a mass.
 */
#define MODE(s, c) (BLOCK_SIZE == 1 ? (s) : (s) ^ (1 << (c)))

INLINE void to_modes(const REAL *u, int64_t nx, int64_t ny, vector modes[BLOCK_SIZE][8]) {
    UNROLL for (int c = 0; c < BLOCK_SIZE; c++) {
        vector *m = modes[c];
        UNROLL for (int corner = 0; corner < 8; corner++)
            m[corner] = AT(u + (((corner >> 2) * ny + (corner >> 1 & 1)) * BLOCK_SIZE + c) * nx + (corner & 1));
        UNROLL for (int axis = 0; axis < 3; axis++)
            UNROLL for (int k = 0; k < 8; k++)
                if (!(k >> axis & 1)) {
                    vector low = m[k], high = m[k | 1 << axis];
                    m[k] = high + low, m[k | 1 << axis] = high - low;
                }
    }
}

INLINE void times_blocks(const REAL *blocks, vector modes[BLOCK_SIZE][8], vector forces[BLOCK_SIZE][8]) {
    UNROLL for (int s = 0; s < 8; s++)
        UNROLL for (int c = 0; c < BLOCK_SIZE; c++) {
            vector sum = -(vector){0}; /* adding to minus zero is no operation */
            UNROLL for (int d = 0; d < BLOCK_SIZE; d++)
                if (SHIFTS || (MODE(s, c) && MODE(s, d))) sum += blocks[(s * BLOCK_SIZE + c) * BLOCK_SIZE + d] * modes[d][MODE(s, d)];
            forces[c][MODE(s, c)] = sum;
        }
}

typedef struct {
    Grid grid;
    const REAL *blocks, *moduli;
    const REAL *springs, *jacobi; /* either may be NULL */
    /* What a row of cells hands to the next row of nodes, and a plane to the next plane. */
    REAL *next_row, *next_plane;
} Operator;

/* A tensor on the cells is a cell array for each entry, `stride` apart. The mode 1 << a holds the slope along axis a. */
#define ENTRY(tensors, row, column) AT((tensors) + ((row) * BLOCK_SIZE + (column)) * stride)

enum { TENSOR, STRESSED, PLAIN, PRODUCT, RESIDUAL, SMOOTH };

/* The forces of a tensor; or of a symmetric stress, times the gradient. Only its upper triangle is read. */
INLINE void of_tensors(const int kind, const REAL *tensors, int64_t stride, vector modes[BLOCK_SIZE][8], vector forces[BLOCK_SIZE][8]) {
    UNROLL for (int c = 0; c < BLOCK_SIZE; c++) {
        UNROLL for (int k = 0; k < 8; k++) forces[c][k] = (vector){0};
        UNROLL for (int a = 0; a < 3; a++) {
            if (kind == TENSOR) forces[c][1 << a] = ENTRY(tensors, a, c);
            else UNROLL for (int b = 0; b < 3; b++) forces[c][1 << a] += ENTRY(tensors, a < b ? a : b, a < b ? b : a) * modes[c][1 << b];
        }
    }
}

/* One sweep over the cells. A node's sum is complete when its own cell is reached, so the step that follows
 * the product is done on it at once. The last run over a stretch of x has only absent cells, and so leaves zeros
 * in `next_row` and `next_plane` for the next one. The kinds before PLAIN take tensors as their `load`, and no moduli.
 */
INLINE double sweep(const Operator *op, const int kind, const REAL *u, const REAL *load, int64_t stride, REAL *out) {
    const int64_t nx = op->grid.nx, ny = op->grid.ny;
    const REAL *const springs = op->springs, *const jacobi = op->jacobi;
    REAL blocks[8 * BLOCK_SIZE * BLOCK_SIZE];
    memcpy(blocks, op->blocks, sizeof blocks);
    double all = 0;
    EACH_RUN(&op->grid) {
        const int64_t row = run[0], end = run[2];
        const REAL *const moduli = op->moduli + row * nx;
        vector *const next_row = (vector *)op->next_row, *const next_plane = (vector *)(op->next_plane + row % ny * BLOCK_SIZE * nx);
        vector right[BLOCK_SIZE][4] = {{{0}}}, sum = {0};
        for (int64_t x = run[1]; x < end; x += LANES) {
            vector modes[BLOCK_SIZE][8], forces[BLOCK_SIZE][8], modulus = kind < PLAIN ? 1 + (vector){0} : AT(moduli + x);
            to_modes(u + row * BLOCK_SIZE * nx + x, nx, ny, modes);
            if (kind < PLAIN) of_tensors(kind, load + row * nx + x, stride, modes, forces);
            else times_blocks(blocks, modes, forces);
            UNROLL for (int c = 0; c < BLOCK_SIZE; c++) {
                /* The transform back, one axis at a time, each followed by the sum with the neighbour's share. */
                const int64_t slot = x / LANES * BLOCK_SIZE + c, at = (row * BLOCK_SIZE + c) * nx + x;
                vector along_x[4], along_y[2];
                /* Rows are too short for the processor to see what comes next. */
                const int64_t ahead = at + BLOCK_SIZE * nx;
                __builtin_prefetch(u + ahead + (ny + 1) * BLOCK_SIZE * nx), __builtin_prefetch(out + ahead, 1);
                if (kind > PLAIN) __builtin_prefetch(jacobi + ahead);
                if (kind >= RESIDUAL) __builtin_prefetch(load + ahead);
                UNROLL for (int k = 0; k < 4; k++) {
                    vector even = forces[c][2 * k], odd = forces[c][2 * k + 1], high = modulus * (even + odd);
                    along_x[k] = modulus * (even - odd) + shifted(right[c][k], high);
                    right[c][k] = high;
                }
                UNROLL for (int k = 0; k < 2; k++) {
                    along_y[k] = along_x[2 * k] - along_x[2 * k + 1] + next_row[2 * slot + k];
                    next_row[2 * slot + k] = along_x[2 * k] + along_x[2 * k + 1];
                }
                vector force = along_y[0] - along_y[1] + next_plane[slot], result;
                next_plane[slot] = along_y[0] + along_y[1];
                if (springs) force += AT(springs + at) * AT(u + at);
                if (kind <= PLAIN) result = force;
                if (kind == PRODUCT) result = masked(force, AT(jacobi + at)), sum += result * AT(u + at);
                if (kind == RESIDUAL) result = masked(AT(load + at) - force, AT(jacobi + at));
                if (kind == SMOOTH) {
                    result = AT(u + at) + AT(jacobi + at) * (AT(load + at) - force);
                    sum += result * AT(load + at);
                }
                AT(out + at) = result;
            }
        }
        if (kind == PRODUCT || kind == SMOOTH) all += total(sum);
    }
    return all;
}

/* out = K u, on all nodes. */
void plain_product(const Operator *op, const REAL *u, REAL *out) { sweep(op, PLAIN, u, 0, 0, out); }
/* out = K u. Returns u . out. */
double product(const Operator *op, const REAL *u, REAL *out) { return sweep(op, PRODUCT, u, 0, 0, out); }
/* out = load - K u. */
void residual(const Operator *op, const REAL *u, const REAL *load, REAL *out) { sweep(op, RESIDUAL, u, load, 0, out); }
/* out = u + jacobi (load - K u). Returns load . out. */
double smooth(const Operator *op, const REAL *u, const REAL *load, REAL *out) { return sweep(op, SMOOTH, u, load, 0, out); }

/* For each cell, the sum of the differences along its four edges in each direction. */
void slopes(const Operator *op, const REAL *u, int64_t stride, REAL *tensors) {
    const int64_t nx = op->grid.nx, ny = op->grid.ny;
    EACH_RUN(&op->grid) for (int64_t row = run[0], x = run[1]; x < run[2]; x += LANES) {
        vector modes[BLOCK_SIZE][8];
        to_modes(u + row * BLOCK_SIZE * nx + x, nx, ny, modes);
        UNROLL for (int a = 0; a < 3; a++)
            UNROLL for (int c = 0; c < BLOCK_SIZE; c++) ENTRY(tensors + row * nx + x, a, c) = modes[c][1 << a];
    }
}
/* The transpose of `slopes`. */
void tensor_forces(const Operator *op, const REAL *tensors, int64_t stride, REAL *out) { sweep(op, TENSOR, out, tensors, stride, out); }
/* The same, of  stress x slopes(u). */
void stressed_product(const Operator *op, const REAL *u, const REAL *stress, int64_t stride, REAL *out) { sweep(op, STRESSED, u, stress, stride, out); }

/* For each cell, were its modulus 1:  left . K right. */
void energies(const Operator *op, const REAL *left, const REAL *right, REAL *out) {
    const int64_t nx = op->grid.nx, ny = op->grid.ny;
    EACH_RUN(&op->grid) {
        const int64_t row = run[0];
        for (int64_t x = run[1]; x < run[2]; x += LANES) {
            vector modes[BLOCK_SIZE][8], forces[BLOCK_SIZE][8], sum = {0};
            to_modes(right + row * BLOCK_SIZE * nx + x, nx, ny, modes);
            times_blocks(op->blocks, modes, forces);
            if (left != right) to_modes(left + row * BLOCK_SIZE * nx + x, nx, ny, modes);
            UNROLL for (int c = 0; c < BLOCK_SIZE; c++)
                UNROLL for (int k = !SHIFTS; k < 8; k++) sum += modes[c][k] * forces[c][k];
            AT(out + row * nx + x) = sum;
        }
    }
}

/* out = damping / (the matrix's diagonal), where there is one. `corner` is a cell's diagonal for each component. */
void invert_diagonal(const Operator *op, const REAL *corner, double damping, REAL *out) {
    const int64_t nx = op->grid.nx, ny = op->grid.ny;
    EACH_RUN(&op->grid) {
        const int64_t row = run[0];
        if (row < ny || row % ny == 0) continue; /* ghosts, which have no cells below them */
        for (int64_t x = run[1]; x < run[2]; x += LANES) {
            vector around = {0};
            UNROLL for (int k = 0; k < 8; k++) around += AT(op->moduli + (row - (k >> 2) * ny - (k >> 1 & 1)) * nx + x - (k & 1));
            UNROLL for (int c = 0; c < BLOCK_SIZE; c++) {
                const int64_t at = (row * BLOCK_SIZE + c) * nx + x;
                vector diagonal = corner[c] * around + (op->springs ? AT(op->springs + at) : (vector){0});
                AT(out + at) = masked((REAL)damping / diagonal, diagonal);
            }
        }
    }
}

double dot(const Operator *op, const REAL *left, const REAL *right) {
    double all = 0;
    EACH_RUN(&op->grid) {
        vector sum = {0};
        EACH_VECTOR(&op->grid, at) sum += AT(left + at) * AT(right + at);
        all += total(sum);
    }
    return all;
}

/* The first sweep of the smoother, from zero:  u = jacobi load. */
void first_smooth(const Operator *op, const REAL *load, REAL *u) {
    EACH_RUN(&op->grid) EACH_VECTOR(&op->grid, at) AT(u + at) = AT(op->jacobi + at) * AT(load + at);
}

/* The conjugate gradient's residual takes its step, and the next cycle its first sweep. */
void reduce(const Operator *op, double step, const REAL *image, REAL *load, REAL *u) {
    EACH_RUN(&op->grid) EACH_VECTOR(&op->grid, at) {
        vector left = AT(load + at) - (REAL)step * AT(image + at);
        AT(load + at) = left, AT(u + at) = AT(op->jacobi + at) * left;
    }
}

/* Its solution takes that step, and its direction turns. A step of 0 starts both anew. */
void advance(const Operator *op, double step, double turn, const REAL *preconditioned, REAL *direction, REAL *solution) {
    EACH_RUN(&op->grid) EACH_VECTOR(&op->grid, at) {
        vector old = step ? AT(direction + at) : (vector){0};
        AT(solution + at) = step ? AT(solution + at) + (REAL)step * old : old;
        AT(direction + at) = AT(preconditioned + at) + (REAL)turn * old;
    }
}

/* The coarse rows that a fine row lies between, and their common weight. `halved` says which axes are coarsened. */
INLINE int coarse_rows(const Grid *fine, const Grid *coarse, const int64_t *halved, int64_t row, int64_t rows[4], REAL *weight) {
    const int64_t z = row / fine->ny + fine->origin[0], y = row % fine->ny + fine->origin[1];
    const int between_z = halved[0] & z & 1, between_y = halved[1] & y & 1;
    int count = 0;
    for (int dz = 0; dz <= between_z; dz++)
        for (int dy = 0; dy <= between_y; dy++)
            rows[count++] = ((z >> halved[0]) + dz - coarse->origin[0]) * coarse->ny + (y >> halved[1]) + dy - coarse->origin[1];
    *weight = (REAL)1 / count;
    return count;
}

/* A run's stretch of owned nodes, as places in the whole grid. `owned` holds their ends along z, y and x. */
INLINE int owned_stretch(const Grid *fine, const int32_t *run, const int64_t *owned, int64_t *first, int64_t *end) {
    const int64_t z = run[0] / fine->ny, y = run[0] % fine->ny;
    *first = (run[1] > 1 ? run[1] : 1) + fine->origin[2];
    *end = (run[2] < owned[2] ? run[2] : owned[2]) + fine->origin[2];
    return z >= 1 && z < owned[0] && y >= 1 && y < owned[1] && *first < *end;
}

/* to += P^T from, for trilinear interpolation P. `from` is zero beyond the owned nodes. `line` holds a row. */
void restrict_to(const Grid *fine, const Grid *coarse, const int64_t *halved, const int64_t *owned, const REAL *from,
                 REAL *restrict to, REAL *restrict line) {
    EACH_RUN(fine) {
        int64_t rows[4], first, end;
        REAL weight;
        if (!owned_stretch(fine, run, owned, &first, &end)) continue;
        const int count = coarse_rows(fine, coarse, halved, run[0], rows, &weight);
        const int64_t low = first >> halved[2], length = halved[2] ? end / 2 + 1 - low : end - first;
        for (int c = 0; c < BLOCK_SIZE; c++) {
            const REAL *f = from + ((int64_t)run[0] * BLOCK_SIZE + c) * fine->nx + (low << halved[2]) - fine->origin[2];
            if (halved[2])
                for (int64_t i = 0; i < length; i += LANES)
                    UNROLL for (int l = 0; l < LANES; l++)
                        line[i + l] = weight * (f[2 * (i + l)] + (REAL)0.5 * (f[2 * (i + l) - 1] + f[2 * (i + l) + 1]));
            else
                for (int64_t i = 0; i < length; i += LANES) AT(line + i) = weight * AT(f + i);
            AT(line + length) = (vector){0};
            for (int k = 0; k < count; k++) {
                REAL *t = to + (rows[k] * BLOCK_SIZE + c) * coarse->nx + low - coarse->origin[2];
                for (int64_t i = 0; i < length; i += LANES) AT(t + i) += AT(line + i);
            }
        }
    }
}

/* to += P from, on the unknowns. Each fine lane is the mean of two coarse ones, which may be the same. */
void prolong(const Operator *op, const Grid *coarse, const int64_t *halved, const int64_t *owned, const REAL *from,
             REAL *restrict to) {
    const Grid *fine = &op->grid;
    const int64_t halves = halved[2], parity = fine->origin[2] & halves;
    lanes left, right;
    for (int l = 0; l < LANES; l++) left[l] = (l + parity) >> halves, right[l] = (l + parity + halves) >> halves;
    EACH_RUN(fine) {
        int64_t rows[4], first, end;
        REAL weight;
        if (!owned_stretch(fine, run, owned, &first, &end)) continue;
        const int count = coarse_rows(fine, coarse, halved, run[0], rows, &weight);
        for (int64_t x = run[1]; x < run[2]; x += LANES)
            UNROLL for (int c = 0; c < BLOCK_SIZE; c++) {
                const REAL *f = from + c * coarse->nx + ((x + fine->origin[2]) >> halves) - coarse->origin[2];
                const int64_t at = ((int64_t)run[0] * BLOCK_SIZE + c) * fine->nx + x;
                vector sum = AT(f + rows[0] * BLOCK_SIZE * coarse->nx);
                for (int k = 1; k < count; k++) sum += AT(f + rows[k] * BLOCK_SIZE * coarse->nx);
                __builtin_prefetch(to + at + 2 * BLOCK_SIZE * fine->nx, 1);
                __builtin_prefetch(op->jacobi + at + 2 * BLOCK_SIZE * fine->nx);
                AT(to + at) += masked(weight / 2 * (permuted(sum, left) + permuted(sum, right)), AT(op->jacobi + at));
            }
    }
}

/* Between nodes and the corners of the pieces that they move with; see pieces.py. `piece_of` is 0 for nodes that have
 * none or are not owned. `corners` is indexed by piece less 1, by corner and by component.
 */
INLINE void with_pieces(const Operator *op, const int summing, const int32_t *piece_of, const int64_t *lowest, int64_t side,
                        REAL *nodal, double *corners) {
    const Grid *grid = &op->grid;
    const double step = 1.0 / side;
    EACH_RUN(grid) {
        const int64_t row = run[0], z = row / grid->ny + grid->origin[0], y = row % grid->ny + grid->origin[1];
        const int32_t *pieces = piece_of + row * grid->nx;
        for (int64_t first = run[1], end; first < run[2]; first = end) {
            const int64_t piece = pieces[first], *low = lowest + 3 * piece;
            for (end = first + 1; end < run[2] && pieces[end] == piece;) end++;
            if (!piece) continue;
            /* The weights of the tile's four edges along x. */
            const double up = (z - low[0]) * step, over = (y - low[1]) * step;
            const double edges[4] = {(1 - up) * (1 - over), (1 - up) * over, up * (1 - over), up * over};
            for (int c = 0; c < BLOCK_SIZE; c++) {
                double *own = corners + (piece - 1) * 8 * BLOCK_SIZE + c, ends[2] = {0, 0};
                if (!summing) UNROLL for (int k = 0; k < 8; k++) ends[k & 1] += edges[k >> 1] * own[k * BLOCK_SIZE];
                for (int64_t x = first; x < end; x++) {
                    const int64_t at = (row * BLOCK_SIZE + c) * grid->nx + x;
                    const double along = (x + grid->origin[2] - low[2]) * step;
                    if (summing) ends[0] += (1 - along) * nodal[at], ends[1] += along * nodal[at];
                    else if (op->jacobi[at] > 0) nodal[at] += (1 - along) * ends[0] + along * ends[1];
                }
                if (summing) UNROLL for (int k = 0; k < 8; k++) own[k * BLOCK_SIZE] += edges[k >> 1] * ends[k & 1];
            }
        }
    }
}

void sum_on_pieces(const Operator *op, const int32_t *piece_of, const int64_t *lowest, int64_t side, REAL *nodal, double *corners) {
    with_pieces(op, 1, piece_of, lowest, side, nodal, corners);
}

void move_with_pieces(const Operator *op, const int32_t *piece_of, const int64_t *lowest, int64_t side, REAL *nodal, double *corners) {
    with_pieces(op, 0, piece_of, lowest, side, nodal, corners);
}

/* Between padded arrays and lists in double precision, which hold the owned nodes or cells that are present, with
 * their `block_size` components together. Each span is a row, a first x and an end.
 */
#define EACH_ENTRY(statement) \
    for (const int32_t *span = spans; span < spans + 3 * count; listed += block_size * (span[2] - span[1]), span += 3) { \
        const int64_t base = (int64_t)span[0] * block_size * nx + span[1], length = span[2] - span[1]; \
        for (int64_t i = 0; i < length; i++) \
            UNROLL for (int c = 0; c < block_size; c++) { \
                const int64_t at = base + c * nx + i, entry = listed + block_size * i + c; \
                statement; \
            } \
    }

INLINE void scatter(const int block_size, int64_t nx, const int32_t *spans, int64_t count, double factor,
                    const double *restrict list, REAL *restrict padded) {
    int64_t listed = 0;
    EACH_ENTRY(padded[at] = factor * list[entry])
}

INLINE void gather(const int block_size, int64_t nx, const int32_t *spans, int64_t count, double factor,
                   const REAL *restrict padded, double share, const double *given, double *list) {
    int64_t listed = 0;
    if (!given) EACH_ENTRY(list[entry] = factor * padded[at])
    else if (given == list) EACH_ENTRY(list[entry] = share * list[entry] + factor * padded[at])
    else EACH_ENTRY(list[entry] = share * given[entry] + factor * padded[at])
}

/* padded = factor list. */
void to_padded(int64_t block_size, int64_t nx, const int32_t *spans, int64_t count, double factor, const double *list, REAL *padded) {
    if (block_size == 1) scatter(1, nx, spans, count, factor, list, padded);
    else scatter(BLOCK_SIZE, nx, spans, count, factor, list, padded);
}

/* list = factor padded + share given, where `given` may be NULL. */
void to_list(int64_t block_size, int64_t nx, const int32_t *spans, int64_t count, double factor, const REAL *padded,
             double share, const double *given, double *list) {
    if (block_size == 1) gather(1, nx, spans, count, factor, padded, share, given, list);
    else gather(BLOCK_SIZE, nx, spans, count, factor, padded, share, given, list);
}

/* A filter whose weights have a brick's mirror symmetries, from a cell array with margins to a list.
 *
 * Each of the `line_count` lines of the stencil has its offsets dz and dy, how many dx it has weights for, and
 * where those start. The four rows at (+-dz, +-dy) are added first, and summed up for each dx apart; the shifts
 * along x come last. `sums` holds a row for each dx up to `reach`.
 */
void convolve(int64_t nx, int64_t ny, const int32_t *spans, int64_t count, const int64_t *lines, int64_t line_count,
              const REAL *weights, int64_t reach, const REAL *padded, REAL *restrict sums, double *restrict list) {
    enum { AT_ONCE = 4 };
    for (const int32_t *span = spans; span < spans + 3 * count; list += span[2] - span[1], span += 3) {
        const int64_t length = span[2] - span[1], stride = nx + LANES;
        const REAL *centre = padded + (int64_t)span[0] * nx + span[1] - reach;
        for (int64_t dx = 0; dx <= reach; dx += AT_ONCE)
            for (int64_t i = 0; i < length + 2 * reach; i += LANES) {
                vector sum[AT_ONCE] = {{0}};
                for (const int64_t *line = lines; line < lines + 4 * line_count && line[2] > dx; line += 4) {
                    const REAL *above = centre + i + line[0] * ny * nx, *below = centre + i - line[0] * ny * nx;
                    const int64_t aside = line[1] * nx;
                    vector four = (AT(above + aside) + AT(above - aside)) + (AT(below + aside) + AT(below - aside));
                    UNROLL for (int k = 0; k < AT_ONCE; k++) sum[k] += weights[line[3] + dx + k] * four;
                }
                UNROLL for (int k = 0; k < AT_ONCE; k++) AT(sums + (dx + k) * stride + i) = sum[k];
            }
        for (int64_t i = 0; i < length; i += LANES) {
            vector sum = AT(sums + reach + i);
            for (int64_t dx = 1; dx <= reach; dx++)
                sum += AT(sums + dx * stride + reach + i - dx) + AT(sums + dx * stride + reach + i + dx);
            for (int lane = 0; lane < LANES && i + lane < length; lane++) list[i + lane] = sum[lane];
        }
    }
}
