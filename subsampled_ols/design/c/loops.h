/* The instructions that work on a whole tile, and the loop that runs a program. Vectors run down
 * the rows of a column.
 *
 * module.c includes this file once for each instruction set, having defined
 *   SET     its name,
 *   TARGET  the attribute that lets a function use it,
 *   LANES   the doubles in a vector,
 *   DEPTH   such that PANEL by DEPTH running sums fit in its registers.
 */
#define JOINED(name, set) name##_##set
#define IN_SET(name, set) JOINED(name, set)
#define NAMED(name) IN_SET(name, SET)
#define QUOTED(set) #set
#define TEXT(set) QUOTED(set)
#define FUNCTION static TARGET
#define INLINE static inline __attribute__((always_inline)) TARGET
#define SPAN (DEPTH / 2 * 2) /* a depth that divides a tile */
#define Vector NAMED(Vector)
#define UNROLLED _Pragma("GCC unroll 4")
#define VECTORS(doubles) ((Vector *)(doubles))
#define UNALIGNED(doubles) ((NAMED(Unaligned) *)(doubles))
/* The tile's vectors, while the next tile's lines are fetched from `ahead`. */
#define EACH_VECTOR(i)                                                                           \
    for (Size first = 0, end = b->padded / LANES; first < end; first += FETCH_EVERY, fetch_line(&ahead)) \
        UNROLLED for (Size i = first; i < first + FETCH_EVERY; i++)

typedef double Vector __attribute__((vector_size(8 * LANES), may_alias));
typedef double NAMED(Unaligned) __attribute__((vector_size(8 * LANES), aligned(8), may_alias));

#include "arithmetic.h"
#include "tile.h"

INLINE double NAMED(total)(const Vector *vector) {
    double sum = 0;
    for (int lane = 0; lane < LANES; lane++) sum += (*vector)[lane];
    return sum;
}

/* A slot as it enters a sum. Past the tile's rows, arithmetic may have left anything in it. */
INLINE Vector *NAMED(trimmed)(Block *b, Operand x) {
    if (x.at) memset(x.at + b->rows, 0, (b->padded - b->rows) * sizeof(double));
    return VECTORS(x.at);
}

/* List the rows in which a column of the data is not below `limit` in size, and make them zeros.
 * The list starts with its length. The tally counts such rows by load, if that is NaN in them, and
 * in its last place if none is. */
FUNCTION void NAMED(screen)(Block *b, double limit, Size *list, Size *tally) {
    const Size vectors = b->padded / LANES;
    Vector *sizes = VECTORS(b->panel);
    memset(sizes, 0, b->padded * sizeof(double));
    for (const Load *load = b->loads; load < b->loads + b->n_loads; load++)
        for (Size j = 0; j < load->values.columns && load->values.type <= F32; j++) {
            const Vector *x = VECTORS(slot(b, load->slot + j));
            UNROLLED for (Size i = 0; i < vectors; i++) sizes[i] += MAGNITUDE(x[i]);
        }
    Size places[MOST_ROWS + 1], found = 0;
    for (Size i = 0; i < b->rows; i++) { /* without a branch, which the gaps would mislead */
        places[found] = i;
        found += !(b->panel[i] < limit);
    }
    for (Size k = 0; k < found; k++) {
        for (Size n = 0; n < b->n_loads; n++) {
            int missing = 0;
            for (Size j = 0; j < b->loads[n].values.columns; j++)
                missing |= __builtin_isnan(slot(b, b->loads[n].slot + j)[places[k]]);
            tally[n] += missing;
        }
        tally[b->n_loads] += !__builtin_isnan(b->panel[places[k]]);
        for (Size j = 0; j < b->width; j++) slot(b, j)[places[k]] = 0;
        if (b->screened < b->count) list[++b->screened] = b->first + places[k];
    }
    *list = b->screened;
}

/* X M and sums of its squares ------------------------------------------------------------------ */

/* `count` columns of X M, from column k on, go into the slots from `out` on. If there are `maps`, their
 * weighted squares are added to that many slots instead. Both numbers are known when compiling. */
INLINE void NAMED(image_of)(Block *b, Matrix transposed, Size k, const int count, double *out,
                            const double *weights, Size weights_step, const int maps) {
    const double *m = row(transposed, k), *tile = b->tile;
    const Size step = transposed.row_step, stride = b->stride;
    Size used = b->width; /* M is often triangular */
    for (int zero = 1; used && zero; used -= zero)
        for (int c = 0; c < count; c++) zero &= m[c * step + used - 1] == 0;

    Lines ahead = b->ahead;
    for (Size i = 0; i < b->padded; i += SPAN * LANES) {
        Vector sums[PANEL][SPAN], x[SPAN];
        for (int c = 0; c < count; c++)
            for (int d = 0; d < SPAN; d++) sums[c][d] = (Vector){0};
#define ADD_COLUMN(j)                                                                  \
    for (int d = 0; d < SPAN; d++) HOLD(x[d], VECTORS(tile + (j) * stride + i)[d]);    \
    for (int c = 0; c < count; c++)                                                    \
        for (int d = 0; d < SPAN; d++) sums[c][d] += x[d] * m[c * step + (j)]
        Size j = 0;
        for (; j + FETCH_EVERY <= used; j += FETCH_EVERY) {
            fetch_line(&ahead);
            UNROLLED for (int k = 0; k < FETCH_EVERY; k++) { ADD_COLUMN(j + k); }
        }
        for (; j < used; j++) { ADD_COLUMN(j); }
#undef ADD_COLUMN
        for (int d = 0; d < SPAN; d++) {
            for (int c = 0; c < count; c++)
                if (maps) sums[c][d] *= sums[c][d];
                else VECTORS(out + c * stride + i)[d] = sums[c][d];
            for (int map = 0; map < maps; map++) {
                Vector *total = VECTORS(out + map * stride + i) + d, sum = *total;
                for (int c = 0; c < count; c++) sum += sums[c][d] * weights[map * weights_step + k + c];
                *total = sum;
            }
        }
    }
    b->ahead = ahead;
}

/* As many columns as are left, up to a panel. */
#define PANEL_OF(name, maps)                                                                          \
    FUNCTION void NAMED(name)(Block *b, Matrix transposed, Size k, double *out, const double *w, Size step) { \
        switch (transposed.rows - k) {                                                                \
        case 1: NAMED(image_of)(b, transposed, k, 1, out, w, step, maps); break;                      \
        case 2: NAMED(image_of)(b, transposed, k, 2, out, w, step, maps); break;                      \
        case 3: NAMED(image_of)(b, transposed, k, 3, out, w, step, maps); break;                      \
        default: NAMED(image_of)(b, transposed, k, PANEL, out, w, step, maps);                        \
        }                                                                                             \
    }
PANEL_OF(columns, 0)
PANEL_OF(one_square, 1)
PANEL_OF(two_squares, 2)

/* X v straight from the data, where `stored_whole` says that they hold X. A tile would cost more
 * than the product. */
FUNCTION void NAMED(stored_times)(Block *b, const double *v, double *out) {
    double constant = 0;
    for (const Product *ones = b->products; ones < b->products + b->n_products; ones++)
        constant += v[ones->slot] * (1 - b->shift[ones->slot]);
    for (Size first = 0; first < b->count; first += RUN_ROWS) {
        const Size end = least(first + RUN_ROWS, b->count);
        for (Size i = first; i < end; i++) out[i] = constant;
        for (const Load *load = b->loads; load < b->loads + b->n_loads; load++) {
            const Matrix m = load->values;
            const double *part = v + load->slot, *shift = b->shift + load->slot;
            for (Size j = 0; j < m.columns && m.row_step == 1; j++) {
                const double *x = (const double *)m.data + j * m.column_step;
                const double factor = part[j], origin = shift[j];
                for (Size i = first; i < end; i++) out[i] += factor * (x[i] - origin);
            }
            for (Size i = first; i < end && m.row_step != 1; i++) {
                const double *x = row(m, i);
                Vector sums[2] = {{0}};
                Size j = 0;
                for (; j + 2 * LANES <= m.columns; j += 2 * LANES)
                    for (int d = 0; d < 2; d++)
                        sums[d] += UNALIGNED(part + j)[d] * (UNALIGNED(x + j)[d] - UNALIGNED(shift + j)[d]);
                sums[0] += sums[1];
                double sum = NAMED(total)(sums);
                for (; j < m.columns; j++) sum += part[j] * (x[j] - shift[j]);
                out[i] += sum;
            }
        }
    }
}

/* Columns that are read in place come straight from memory, STREAMS at a time from top to bottom.
 * Past the last column, that one is repeated, and left out by the caller. */
INLINE void NAMED(streams)(Block *b, Size j, const NAMED(Unaligned) **columns) {
    for (int c = 0; c < STREAMS; c++) columns[c] = UNALIGNED(b->columns[least(j + c, b->width - 1)]);
}

/* `count` is known when compiling. */
INLINE void NAMED(image_in_place)(Block *b, const Instruction *step, Size k, const int count) {
    double *out = slot(b, step->target + k);
    const Size stride = b->stride, vectors = b->padded / LANES;
    memset(out, 0, count * stride * sizeof(double));
    for (Size j = 0; j < b->width; j += STREAMS) {
        const NAMED(Unaligned) *columns[STREAMS];
        double factors[MANY][STREAMS];
        NAMED(streams)(b, j, columns);
        for (int m = 0; m < count; m++)
            for (int c = 0; c < STREAMS; c++) factors[m][c] = j + c < b->width ? row(step->matrix, k + m)[j + c] : 0;
        for (Size i = 0; i < vectors; i += 2) {
            Vector x[2][STREAMS];
            for (int c = 0; c < STREAMS; c++) x[0][c] = columns[c][i], x[1][c] = columns[c][i + 1];
            for (int m = 0; m < count; m++) {
                Vector *sums = VECTORS(out + m * stride) + i, first = sums[0], second = sums[1];
                for (int c = 0; c < STREAMS; c++) first += x[0][c] * factors[m][c], second += x[1][c] * factors[m][c];
                sums[0] = first, sums[1] = second;
            }
        }
    }
}

FUNCTION void NAMED(transposed_in_place)(Block *b, const Vector *u, double *out) {
    /* The last columns were read last, so they are likeliest to be in the cache still. */
    for (Size j = (b->width - 1) / STREAMS * STREAMS; j >= 0 && b->width; j -= STREAMS) {
        const NAMED(Unaligned) *x[STREAMS];
        Vector sums[STREAMS] = {{0}};
        NAMED(streams)(b, j, x);
        for (Size i = 0; i < b->padded / LANES; i++)
            for (int c = 0; c < STREAMS; c++) sums[c] += x[c][i] * u[i];
        for (int c = 0; c < STREAMS && j + c < b->width; c++) out[j + c] += NAMED(total)(sums + c);
    }
}

/* A row of `tables` holds, for each coded term in turn, what each of its cells adds. */
FUNCTION void NAMED(image)(Block *b, const Instruction *step) {
    for (Size k = 0; b->columns && k < step->count;)
        if (step->count - k >= MANY) NAMED(image_in_place)(b, step, k, MANY), k += MANY;
        else NAMED(image_in_place)(b, step, k++, 1);
    for (Size k = 0; !b->columns && k < step->count; k += PANEL)
        NAMED(columns)(b, step->matrix, k, slot(b, step->target + k), NULL, 0);
    for (Size k = 0; k < step->count; k++) {
        const double *table = row(step->tables, k);
        double *out = slot(b, step->target + k);
        for (const Coded *term = b->coded; term < b->coded + b->n_coded; table += term++->size)
            for (Size i = 0; i < b->rows; i++) out[i] += slot(b, term->slot)[i] * table[term->codes[b->first + i]];
    }
}

/* Add the parts of x'Ax that involve coded terms. The tables are laid out as in coded_sums. */
FUNCTION void NAMED(coded_squares)(Block *b, const double *table, double *restrict out) {
    const Size n = b->rows, width = b->width, stride = b->stride;
    for (const Coded *term = b->coded; term < b->coded + b->n_coded; term++) {
        const Size *codes = term->codes + b->first;
        const double *value = slot(b, term->slot), *diagonal = table + term->size * width;
        for (Size i = 0; i < n; i++) {
            double mixed = 0;
            for (Size j = 0; j < width; j++)
                mixed += table[codes[i] * width + j] * b->tile[j * stride + i];
            out[i] += value[i] * (2 * mixed + value[i] * diagonal[codes[i]]);
        }
        table = diagonal + term->size;
        for (const Coded *other = b->coded; other < term; other++) {
            const Size *others = other->codes + b->first;
            const double *second = slot(b, other->slot);
            for (Size i = 0; i < n; i++)
                out[i] += 2 * value[i] * second[i] * table[codes[i] * other->size + others[i]];
            table += term->size * other->size;
        }
    }
    for (Size i = 0; i < n; i++) out[i] = out[i] < 0 ? 0 : out[i]; /* rounding */
}

FUNCTION void NAMED(squares)(Block *b, const Instruction *step) {
    memset(slot(b, step->target), 0, step->count * b->stride * sizeof(double));
    for (Size map = 0; map < step->count; map += 2)
        for (Size k = 0; k < step->matrix.rows; k += PANEL)
            (map + 1 == step->count ? NAMED(one_square) : NAMED(two_squares))(
                b, step->matrix, k, slot(b, step->target + map), row(step->weights, map), step->weights.row_step);
    for (Size map = 0; b->n_coded && map < step->count; map++)
        NAMED(coded_squares)(b, row(step->tables, map), slot(b, step->target + map));
}

FUNCTION void NAMED(lengths)(Block *b, double columns, Vector *out) {
    memset(out, 0, b->padded * sizeof(double));
    for (Size j = 0; j < b->width && j < columns; j++) {
        const Vector *x = VECTORS(slot(b, j));
        for (Size i = 0; i < b->padded / LANES; i++) out[i] += x[i] * x[i];
    }
}

/* Sums over rows. Each tile is summed from zero and then added, which keeps rounding small ----- */

/* Of a slot's products with u, or of the slot alone. */
INLINE double NAMED(dot)(Block *b, const Vector *x, const Vector *u) {
    Vector sums[4] = {{0}};
    for (Size i = 0; i < b->padded / LANES; i += 4)
        for (int d = 0; d < 4; d++)
            if (u) sums[d] += x[i + d] * u[i + d];
            else sums[d] += x[i + d];
    sums[0] += sums[1] + (sums[2] + sums[3]);
    return NAMED(total)(sums);
}

/* X'u for the dense columns, and then for each cell of the coded terms. */
FUNCTION void NAMED(transposed)(Block *b, const Vector *u, double *out) {
    if (b->columns) NAMED(transposed_in_place)(b, u, out);
    for (Size j = 0; !b->columns && j < b->width; j++) out[j] += NAMED(dot)(b, VECTORS(slot(b, j)), u);
    out += b->width;
    for (const Coded *term = b->coded; term < b->coded + b->n_coded; out += term++->size)
        for (Size i = 0; i < b->rows; i++)
            out[term->codes[b->first + i]] += slot(b, term->slot)[i] * ((const double *)u)[i];
}

/* Add some slots or their squares, times any weights, to the row of `out` that each code names. */
INLINE void NAMED(group)(Block *b, const Instruction *step, const int squared) {
    const Size count = step->count, stride = b->stride;
    const double *values = slot(b, step->target), *weights = step->first.at;
    for (Size i = 0; i < b->rows; i++) {
        double *restrict sums = row(step->out, step->codes[b->first + i]);
        const double weight = weights ? weights[i] : 1.0;
        fetch_row(b, step->out, step->codes, i);
        for (Size j = 0; j < count; j++) {
            const double value = values[j * stride + i];
            sums[j] += weight * (squared ? value * value : value);
        }
    }
}

/* Add the products of a panel's columns with `depth` others, a number known when compiling. */
INLINE void NAMED(piece_sums)(Block *b, const Vector *const *left, Size k, const int depth, Vector *totals) {
    const Vector *right[PANEL];
    Vector sums[PANEL][PANEL] = {{{0}}}, x[PANEL];
    Lines ahead = b->ahead;
    for (int d = 0; d < depth; d++) right[d] = VECTORS(slot(b, k + d));
    EACH_VECTOR(i) {
        UNROLLED for (int d = 0; d < depth; d++) HOLD(x[d], right[d][i]);
        UNROLLED for (int c = 0; c < PANEL; c++) {
            Vector y;
            HOLD(y, left[c][i]);
            UNROLLED for (int d = 0; d < depth; d++) sums[d][c] += y * x[d];
        }
    }
    UNROLLED for (int d = 0; d < depth; d++)
        UNROLLED for (int c = 0; c < PANEL; c++) totals[d * PANEL + c] += sums[d][c];
    b->ahead.next = ahead.next;
}

/* Add the products of a panel's columns among themselves. If they are `weighted`, which is known
 * when compiling, their products with w take their place in `left`. */
INLINE void NAMED(diagonal_sums)(Block *b, const Vector **left, const int weighted, const Vector *w,
                                 Vector *totals) {
    Vector sums[PANEL][PANEL] = {{{0}}}, x[PANEL], *out[PANEL];
    Lines ahead = b->ahead;
    for (int c = 0; c < PANEL; c++) out[c] = VECTORS(b->panel + c * b->stride);
    EACH_VECTOR(i) {
        UNROLLED for (int c = 0; c < PANEL; c++) {
            HOLD(x[c], left[c][i]);
            const Vector y = weighted ? out[c][i] = x[c] * w[i] : x[c];
            UNROLLED for (int d = 0; d <= c; d++) sums[d][c] += y * x[d];
        }
    }
    UNROLLED for (int c = 0; c < PANEL; c++) {
        UNROLLED for (int d = 0; d <= c; d++) totals[d * PANEL + c] += sums[d][c];
        if (weighted) left[c] = out[c];
    }
    b->ahead.next = ahead.next;
}

/* Add the tile's cross-products, on and below the diagonal. Past the last column, that column is
 * repeated; those sums are never read. */
FUNCTION void NAMED(dense_sums)(Block *b, const Vector *w, Vector *totals) {
    for (Size j = 0; j < b->width; j += PANEL, totals += j * PANEL) {
        const Vector *left[PANEL];
        for (int c = 0; c < PANEL; c++) left[c] = VECTORS(slot(b, least(j + c, b->width - 1)));
        if (w) NAMED(diagonal_sums)(b, left, 1, w, totals + j * PANEL);
        else NAMED(diagonal_sums)(b, left, 0, w, totals + j * PANEL);
        for (Size k = 0; k < j;) { /* one column alone would leave the processor waiting */
            const int depth = j - k < DEPTH || j - k == DEPTH + 1 ? 2 : DEPTH;
            if (depth == 2) NAMED(piece_sums)(b, left, k, 2, totals + k * PANEL);
            else NAMED(piece_sums)(b, left, k, DEPTH, totals + k * PANEL);
            k += depth;
        }
    }
}

/* For each coded term Z, add to its tables: Z'WX, the diagonal of Z'WZ, and Z'W times each earlier
 * coded term. */
FUNCTION void NAMED(coded_sums)(Block *b, const double *weights, double *restrict table) {
    const Size n = b->rows, width = b->width, stride = b->stride;
    double *weighted = b->panel;
    for (const Coded *term = b->coded; term < b->coded + b->n_coded; term++) {
        const Size *codes = term->codes + b->first;
        const double *value = slot(b, term->slot);
        double *diagonal = table + term->size * width;
        for (Size i = 0; i < n; i++) {
            const double scale = weighted[i] = weights ? weights[i] * value[i] : value[i];
            double *sums = table + codes[i] * width;
            for (Size j = 0; j < width; j++) sums[j] += scale * b->tile[j * stride + i];
            diagonal[codes[i]] += scale * value[i];
        }
        table = diagonal + term->size;
        for (const Coded *other = b->coded; other < term; other++) {
            const Size *others = other->codes + b->first;
            const double *second = slot(b, other->slot);
            for (Size i = 0; i < n; i++)
                table[codes[i] * other->size + others[i]] += weighted[i] * second[i];
            table += term->size * other->size;
        }
    }
}

/* The dense columns' matrix, from its running sums. The coded tables follow it in `out`. */
FUNCTION void NAMED(finish_gram)(Block *b, const Instruction *step) {
    const Vector *totals = VECTORS(step->sums);
    const Size width = b->width;
    double *gram = row(step->out, 0);
    for (Size first = 0; first < width; first += PANEL)
        for (Size k = 0; k < first + PANEL; k++)
            for (Size j = first; j < first + PANEL; j++, totals++)
                if (k <= j && j < width) gram[j * width + k] = gram[k * width + j] = NAMED(total)(totals);
}

/* A program ------------------------------------------------------------------------------------ */

FUNCTION void NAMED(execute)(Block *b, const Instruction *step) {
    const Size bytes = b->rows * sizeof(double);
    double *out = row(step->out, 0), *target = slot(b, step->target);
    switch (step->operation) {
    case TAKE: memcpy(target, out + b->first, bytes); break;
    case STORE:
        for (Size k = 0; k < step->count; k++) memcpy(row(step->out, k) + b->first, target + k * b->stride, bytes);
        break;
    case SUM: *out += NAMED(dot)(b, NAMED(trimmed)(b, step->first), NULL); break;
    case SCREEN: NAMED(screen)(b, *step->first.at, (Size *)step->out.data, (Size *)step->tables.data); break;
    case IMAGE: NAMED(image)(b, step); break;
    case SQUARES: NAMED(squares)(b, step); break;
    case LENGTHS: NAMED(lengths)(b, *step->first.at, VECTORS(target)); break;
    case TRANSPOSED: NAMED(transposed)(b, NAMED(trimmed)(b, step->first), out); break;
    case GROUP: NAMED(group)(b, step, 0); break;
    case GROUP_SQUARES: NAMED(group)(b, step, 1); break;
    case GRAM:
        NAMED(dense_sums)(b, NAMED(trimmed)(b, step->first), VECTORS(step->sums));
        NAMED(coded_sums)(b, step->first.at, out + b->width * b->width);
        break;
    default: NAMED(calculate)(b, step);
    }
}

FUNCTION void NAMED(sweep)(Block *b, Instruction *program, Size count) {
    const int one_product = count == 2 && program[0].operation == IMAGE && program[0].count == 1 &&
                            program[1].operation == STORE && program[1].count == 1 &&
                            program[1].target == program[0].target;
    if (one_product && !b->n_coded && stored_whole(b)) {
        NAMED(stored_times)(b, row(program[0].matrix, 0), row(program[1].out, 0));
        return;
    }
    while (NAMED(advance)(b))
        for (Size k = 0; k < count; k++) NAMED(execute)(b, program + k);
    for (Size k = 0; k < count; k++)
        if (program[k].operation == GRAM) NAMED(finish_gram)(b, program + k);
}

static const Loops NAMED(loops) = {TEXT(SET), NAMED(sweep)};

#undef SET
#undef TARGET
#undef LANES
#undef DEPTH
