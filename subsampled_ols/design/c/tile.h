/* Building tiles. Like loops.h, which includes it, this is compiled for each instruction set. */

/* List the lines behind the next tile's rows, since the processor foresees only a few streams. */
INLINE void NAMED(list_lines)(Block *b, const Matrix *m, Size start) {
    const int by_rows = m->row_step != 1;
    if (by_rows && (m->column_step != 1 || m->row_step != m->columns)) return;
    const Size end = least(start + b->capacity + (by_rows ? 0 : LINE / 8), m->rows);
    const Size each = m->row_step * m->item;
    const char **out = b->ahead.end;
    for (Size j = 0; j < (by_rows ? 1 : m->columns); j++) {
        const char *column = m->data + j * m->column_step * m->item;
        const Size count = least(((end - start) * each + LINE - 1) / LINE, b->ahead.limit - out);
        for (Size k = 0; k < count; k++) *out++ = column + start * each + k * LINE;
    }
    b->ahead.end = out;
}

/* Rows from `i` on, a column at a time. Few gaps are passed by copying whole vectors, and then
 * mending those that span one. */
#define COPY_COLUMNS(T, convert)                                                        \
    for (Size j = 0; j < m.columns; j++) {                                              \
        const T *restrict in = (const T *)m.data + start * step + j * m.column_step;    \
        double *restrict out = slot(b, load->slot + j);                                 \
        Size k = i;                                                                     \
        if (step == 1 && !gaps)                                                         \
            for (; k < n; k++) out[k] = convert(in[k]);                                  \
        else if (step == 1 && 2 * LANES * gaps->n_broken < n) {                         \
            for (; k + LANES <= n; k += LANES) {                                        \
                const T *from = in + offsets[k];                                        \
                Vector cells = {0};                                                     \
                for (int lane = 0; lane < LANES; lane++) cells[lane] = convert(from[lane]); \
                *VECTORS(out + k) = cells;                                              \
            }                                                                           \
            for (const Size *at = gaps->broken; at < gaps->broken + gaps->n_broken; at++) \
                for (int lane = 1; lane < LANES; lane++)                                \
                    out[*at + lane] = convert(in[offsets[*at + lane]]);                  \
        }                                                                               \
        for (; k < n; k++) out[k] = convert(in[OFFSET(k) * step]);                       \
    }

/* A matrix stored by rows is read a vector's rows at a time, while later ones are fetched. */
#define COPY_ROWS(T, convert)                                                              \
    for (; i + LANES <= n; i += LANES) {                                                   \
        const T *in[LANES];                                                                \
        for (int k = 0; k < LANES; k++) in[k] = (const T *)m.data + (start + OFFSET(i + k)) * step; \
        const Size later = least(start + OFFSET(i) + 2 * LANES, m.rows - LANES);           \
        const char *ahead = (const char *)((const T *)m.data + later * step);              \
        double *out = slot(b, load->slot) + i;                                             \
        for (Size j = 0; j < m.columns; j++, out += stride) {                              \
            __builtin_prefetch((const char *)((uintptr_t)ahead + j * LANES * sizeof(T)), 0, 2); \
            Vector cells = {0};                                                            \
            for (int k = 0; k < LANES; k++) cells[k] = convert(in[k][j]);                   \
            *VECTORS(out) = cells;                                                         \
        }                                                                                  \
    }

#define TRUTH(byte) (((byte) + 255) >> 8) /* a comparison would be compiled to a branch */
#define OFFSET(k) (offsets ? offsets[k] : (k))
#define COPY(T, convert)                                          \
    if (m.columns > 1 && m.column_step == 1) COPY_ROWS(T, convert) \
    COPY_COLUMNS(T, convert)                                      \
    break

/* Copy the tile's rows, which stand at `start` plus each offset, or in one run from `start`. */
FUNCTION void NAMED(load)(Block *b, const Load *load, Size start, const Gaps *gaps) {
    const Matrix m = load->values;
    const Size n = b->rows, step = m.row_step, stride = b->stride;
    const Size *offsets = gaps ? gaps->offsets : NULL, span = OFFSET(n - 1) + 1;
    Size i = 0;
    if (span < 2 * n) NAMED(list_lines)(b, &m, start + span);
    switch (m.type) {
    case F64: COPY(double, );
    case F32: COPY(float, );
    case I64: COPY(int64_t, (double));
    case I32: COPY(int32_t, );
    case I16: COPY(int16_t, );
    case I8: COPY(int8_t, );
    case U64: COPY(uint64_t, (double));
    case U32: COPY(uint32_t, );
    case U16: COPY(uint16_t, );
    case U8: COPY(uint8_t, );
    case BOOL: COPY(uint8_t, TRUTH);
    case UNKNOWN: break;
    }
}

/* Point at the tile's rows in the data themselves, if they are a run of doubles in each column. */
FUNCTION int NAMED(point_at)(Block *b, const Load *load, Size start) {
    const Matrix m = load->values;
    if (m.type != F64 || m.row_step != 1 || b->rows != b->padded || memchr(b->copied + load->slot, 1, m.columns))
        return 0;
    for (Size j = 0; j < m.columns; j++)
        b->columns[load->slot + j] = (const double *)m.data + start + j * m.column_step;
    return 1;
}

FUNCTION void NAMED(look_up)(Block *b, const Lookup *lookup) {
    const Size *codes = lookup->codes + b->first;
    for (Size j = 0; j < lookup->table.rows; j++) {
        const double *table = row(lookup->table, j);
        double *out = slot(b, lookup->slot + j);
        for (Size i = 0; i < b->rows; i++) out[i] = table[codes[i]];
    }
}

FUNCTION void NAMED(subtract)(Block *b, const Effect *effect) {
    const Size width = b->width, stride = b->stride;
    for (Size i = 0; i < b->rows; i++) {
        const double *restrict values = row(effect->table, effect->codes[b->first + i]);
        double *restrict out = b->tile + i;
        fetch_row(b, effect->table, effect->codes, i);
        for (Size j = 0; j < width; j++) out[j * stride] -= values[j];
    }
}

FUNCTION void NAMED(multiply)(Block *b, const Product *product) {
    const Size vectors = b->padded / LANES;
    Vector *out = VECTORS(slot(b, product->slot));
    if (!product->count) {
        for (Size i = 0; i < vectors; i++) out[i] = (Vector){0} + 1.0;
        return;
    }
    const Vector *left = VECTORS(slot(b, product->factors[0]));
    if (product->count == 1)
        for (Size i = 0; i < vectors; i++) out[i] = left[i];
    for (Size k = 1; k < product->count; k++, left = out) {
        const Vector *right = VECTORS(slot(b, product->factors[k]));
        UNROLLED for (Size i = 0; i < vectors; i++) out[i] = left[i] * right[i];
    }
}

/* It returns the number of rows, complete or not, that the tile spans. */
FUNCTION Size NAMED(find_gaps)(Block *b, Gaps *gaps) {
    const uint8_t *keep = b->keep + b->next;
    const Size n = b->rows;
    Size *offsets = gaps->offsets, span = 0, broken = 0;
    for (Size found = 0; found < n;) {
        uint64_t flags = 1; /* of eight rows, if the tile still needs that many */
        if (n - found >= 8) memcpy(&flags, keep + span, 8);
        if (flags == 0x0101010101010101) {
            for (int k = 0; k < 8; k++) offsets[found + k] = span + k;
            found += 8, span += 8;
        } else if (!flags)
            span += 8;
        else
            for (Size end = span + least(8, n - found); span < end; span++) {
                offsets[found] = span;
                found += keep[span] != 0;
            }
    }
    for (Size i = 0; i + LANES <= n; i += LANES) {
        gaps->broken[broken] = i;
        broken += offsets[i + LANES - 1] - offsets[i] >= LANES;
    }
    gaps->n_broken = broken;
    return span;
}

/* Build the next tile. False once there is none. */
FUNCTION int NAMED(advance)(Block *b) {
    b->first += b->rows;
    const Size n = b->rows = least(b->capacity, b->count - b->first), start = b->next;
    if (!n) return 0;
    b->padded = round_up(n, ROUND_ROWS);

    Gaps gaps;
    const Size span = b->keep && memchr(b->keep + start, 0, n) ? NAMED(find_gaps)(b, &gaps) : n;
    b->next += span;

    /* Fetch what the last tile's work left. Data stored by rows are fetched as they are copied. */
    while (b->ahead.next < b->ahead.end && b->loads->values.row_step == 1) fetch_line(&b->ahead);
    b->ahead.next = b->ahead.end = b->ahead.first;
    for (Size j = 0; b->columns && j < b->width; j++) b->columns[j] = slot(b, j);
    for (const Load *load = b->loads; load < b->loads + b->n_loads; load++) {
        const int whole = load->values.rows == b->count, broken = !whole && span > n;
        const Size from = whole ? b->first : start;
        if (!b->columns || broken || !NAMED(point_at)(b, load, from)) NAMED(load)(b, load, from, broken ? &gaps : NULL);
    }
    for (Size k = 0; k < b->n_lookups; k++) NAMED(look_up)(b, b->lookups + k);
    for (Size k = 0; k < b->n_products; k++) NAMED(multiply)(b, b->products + k);
    for (Size j = 0; j < b->width; j++) {
        double *column = slot(b, j), shift = b->shift[j];
        if (shift != 0)
            for (Size i = 0; i < b->padded / LANES; i++) VECTORS(column)[i] -= shift;
        for (Size i = n; i < b->padded; i++) column[i] = 0;
    }
    for (Size k = 0; k < b->n_effects; k++) NAMED(subtract)(b, b->effects + k);
    return 1;
}
