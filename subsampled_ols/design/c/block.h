/* A block of the design, described by the steps that build it from the data's own columns.
 *
 * The block is built a tile at a time. A tile holds a few hundred complete rows in "slots", each a
 * column of doubles. The first `width` slots are the design's columns; the others hold values
 * that only enter products, or that a program computes. A program is a list of instructions, all of
 * which run on one tile before the next is built. module.c checks every size and index here, and
 * the loops trust them.
 */
#include <stddef.h>
#include <stdint.h>
#include <string.h>

typedef ptrdiff_t Size;

enum {
    MOST_ROWS = 256,  /* in a tile */
    LONG_ROWS = 1024, /* in a tile whose columns are read in place */
    ROUND_ROWS = 32,  /* a tile is padded with zeros to a multiple of this */
    PANEL = 4,        /* columns of a result that are worked out together */
    STREAMS = 8,      /* columns that are read in place together */
    MANY = 16,        /* columns of a result that are then worked out together */
    LINE = 64,        /* bytes in a line of the cache */
    MOST_LANES = 8,   /* doubles in the widest vector */
    RUN_ROWS = 2048,  /* of X v at a time, where no tile is needed */
    ROWS_AHEAD = 16,  /* for which a row of a table is fetched */
    FETCH_EVERY = 4,  /* steps of an inner loop, which take as long as memory does for a line */
};

typedef enum { F64, F32, I64, I32, I16, I8, U64, U32, U16, U8, BOOL, UNKNOWN } Type;

typedef struct {
    char *data;
    Type type;
    Size item;                                 /* bytes in an element */
    Size rows, columns, row_step, column_step; /* steps are in elements */
} Matrix;

/* Columns of data, copied to the slots from `slot` on. They have all rows, or the complete ones. */
typedef struct { Size slot; Matrix values; } Load;

/* For each level code, that row of a table of contrasts. */
typedef struct { Size slot; const Size *codes; Matrix table; } Lookup;

/* The product of other slots; of none, it is 1. */
typedef struct { Size slot, count, *factors; } Product;

/* A term kept as codes: each row has one entry, in one of `size` cells. `slot` holds its value. */
typedef struct { Size slot, size; const Size *codes; } Coded;

/* An absorbed factor. For each level code, that row of a table is subtracted from the columns. */
typedef struct { const Size *codes; Matrix table; } Effect;

/* The lines of data behind the next tile, to be fetched while this one is worked on. */
typedef struct { const char **first, **next, **end, **limit; } Lines;

/* Where a tile's rows stand, counted from its first, if some between them are incomplete. */
typedef struct {
    Size offsets[LONG_ROWS];
    Size broken[LONG_ROWS], n_broken; /* the first rows of the vectors that span a gap */
} Gaps;

typedef struct {
    Size size, count;    /* all rows, and the complete ones */
    const uint8_t *keep; /* which are complete; NULL if all are */
    Size width, slots;
    const double *shift;
    Size n_loads, n_lookups, n_products, n_coded, n_effects;
    Load *loads;
    Lookup *lookups;
    Product *products;
    Coded *coded;
    Effect *effects;

    /* The current tile: `rows` complete rows from rank `first`, which end before row `next`. */
    double *tile, *panel;
    Size capacity, stride, first, rows, padded, next;
    Size screened; /* the rows that SCREEN has listed */
    Lines ahead;

    /* Only if columns may be read in place: where each starts in this tile, and which may not. */
    const double **columns;
    uint8_t *copied;
} Block;

/* _program.py lists these in the same order, and says what each does. */
typedef enum {
    ADD, SUBTRACT, MULTIPLY, DIVIDE, MINIMUM, MAXIMUM, LESS, LESS_EQUAL, KEEP, ABSOLUTE, SQRT, EXP, LOG,
    TAKE, STORE, SUM, SCREEN, IMAGE, SQUARES, LENGTHS, TRANSPOSED, GRAM, GROUP, GROUP_SQUARES,
    OPERATIONS
} Operation;

/* A slot, whose step is one vector; a constant, whose step is 0; or nothing, at NULL. */
typedef struct { double *at; Size step; } Operand;

typedef struct {
    Operation operation;
    Size target, count; /* the slots that it writes, or that STORE or GROUP reads */
    Operand first, second;
    Matrix matrix, weights, tables, out;
    const Size *codes;
    double *sums; /* a Gram matrix's, while it runs */
} Instruction;

/* The loops, compiled once for each instruction set. */
typedef struct {
    const char *name;
    void (*sweep)(Block *, Instruction *program, Size count);
} Loops;

/* Load a vector once. Left to itself, GCC reads it from memory again for each product. */
#ifdef __x86_64__
#define HOLD(vector, value) do { (vector) = (value); __asm__("" : "+v"(vector)); } while (0)
#else
#define HOLD(vector, value) (vector) = (value)
#endif

static inline double *slot(const Block *b, Size number) { return b->tile + number * b->stride; }

static inline double *row(Matrix matrix, Size number) {
    return matrix.data ? (double *)matrix.data + number * matrix.row_step : NULL;
}

static inline void fetch_line(Lines *lines) {
    if (lines->next < lines->end) __builtin_prefetch(*lines->next++, 0, 2);
}

static inline Size least(Size a, Size b) { return a < b ? a : b; }

/* Codes may jump about a table that is far larger than the cache. */
static inline void fetch_row(const Block *b, Matrix table, const Size *codes, Size i) {
    const double *ahead = row(table, codes[least(b->first + i + ROWS_AHEAD, b->count - 1)]);
    __builtin_prefetch(ahead);
    __builtin_prefetch(ahead + table.columns - 1);
}

static inline Size round_up(Size a, Size unit) { return (a + unit - 1) / unit * unit; }

/* Doubles for one Gram matrix's running sums: a vector for each cell of its lower panels. */
static inline Size gram_sums(Size width) {
    Size padded = round_up(width, PANEL);
    return padded * (padded + PANEL) / 2 * MOST_LANES;
}

/* Whether the design's columns are ones, or doubles that the data hold for the complete rows. */
static inline int stored_whole(const Block *b) {
    int stored = !b->n_lookups && !b->n_effects;
    for (const Product *product = b->products; product < b->products + b->n_products; product++)
        stored &= !product->count && product->slot < b->width;
    for (const Load *load = b->loads; load < b->loads + b->n_loads; load++) {
        const Matrix m = load->values;
        stored &= m.type == F64 && m.rows == b->count && load->slot + m.columns <= b->width &&
                  (m.row_step == 1 || m.column_step == 1);
    }
    return stored;
}
