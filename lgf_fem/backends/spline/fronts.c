/* Adds to the lower triangle of a front. It is compiled for one BLOCK_SIZE, the components of a spline.
 *
 * The first `pivots` columns are the rows of `panel`, and the rest those of `update`. Sizes count unknowns, and
 * `places` count splines.
 */

#include <stdint.h>

typedef struct {
    double *panel, *update;
    int64_t pivots, boundary;
} Front;

static inline double *entry(const Front *front, int64_t row, int64_t column)
{
    if (column < front->pivots)
        return front->panel + row * front->pivots + column;
    return front->update + (row - front->pivots) * front->boundary + column - front->pivots;
}

/* Each cell has a block for each pair of its splines, in the order of the rows of a lower triangle. */
void add_cells(const Front *front, int64_t cells, int64_t splines, const int64_t *places, const double *block)
{
    for (int64_t cell = 0; cell < cells; cell++, places += splines)
        for (int64_t a = 0; a < splines; a++)
            for (int64_t b = 0; b <= a; b++, block += BLOCK_SIZE * BLOCK_SIZE) {
                int turned = places[a] < places[b];
                int64_t row = BLOCK_SIZE * places[turned ? b : a], column = BLOCK_SIZE * places[turned ? a : b];
                for (int i = 0; i < BLOCK_SIZE; i++) {
                    double *to = entry(front, row + i, column);
                    for (int j = 0; j < BLOCK_SIZE; j++)
                        to[j] += block[turned ? j * BLOCK_SIZE + i : i * BLOCK_SIZE + j];
                }
            }
}

/* What a child has left over. Its places ascend. */
void add_update(const Front *front, int64_t splines, const int64_t *places, const double *update)
{
    for (int64_t a = 0; a < splines; a++)
        for (int i = 0; i < BLOCK_SIZE; i++, update += BLOCK_SIZE * splines)
            for (int64_t b = 0; b <= a; b++) {
                double *to = entry(front, BLOCK_SIZE * places[a] + i, BLOCK_SIZE * places[b]);
                for (int j = 0; j < BLOCK_SIZE; j++)
                    to[j] += update[BLOCK_SIZE * b + j];
            }
}
