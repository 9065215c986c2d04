/* Deflate data (RFC 1951): inflated, described, and made again. tests/reference_kernel/deflate/ is
 * the specification. */
#ifndef SENDONCE_DEFLATE_H
#define SENDONCE_DEFLATE_H

#include "../kernel.h"

#define SO_WINDOW 32768
#define SO_MAX_MATCH 258
#define SO_MAX_PLAIN (4 * 1024 * 1024)
#define SO_MAX_PENDING 1024
#define SO_LITERAL_CODES 288
#define SO_ALL_CODES 320
#define SO_END_OF_BLOCK 256
#define SO_FAST_BITS 10
/* Plain bytes have this much room behind them, so that loops may work a word at a time. */
#define SO_SLACK (SO_MAX_MATCH + 16)

typedef enum { SO_OK, SO_NEEDS_MORE, SO_ENDED, SO_FULL, SO_BAD } so_status;

/* Bits */

typedef struct {
    so_span data;
    size_t at; /* in bits; past the end, there are zeros */
} so_reader;

/* At least 57 bits. */
static inline uint64_t so_peek(const so_reader *in) {
    size_t byte = in->at / 8;
    if (byte + 8 <= in->data.size)
        return so_load(in->data.bytes + byte) >> in->at % 8;
    uint8_t last[8] = {0};
    if (byte < in->data.size)
        memcpy(last, in->data.bytes + byte, in->data.size - byte);
    return so_load(last) >> in->at % 8;
}

static inline unsigned so_take(so_reader *in, unsigned count) {
    unsigned bits = (unsigned)so_peek(in) & ((1u << count) - 1);
    in->at += count;
    return bits;
}

/* What was read from `start` on counts only if all of it was there. */
static inline so_status so_settle(so_reader *in, size_t start, bool valid) {
    if (in->at <= 8 * in->data.size)
        return valid ? SO_OK : SO_BAD;
    in->at = start;
    return SO_NEEDS_MORE;
}

typedef struct {
    uint8_t *bytes; /* zeros at first, and 8 more of them than `size` */
    size_t size, at;
    bool failed;
} so_writer;

/* At most 48 bits. */
static inline void so_put(so_writer *out, uint64_t bits, unsigned count) {
    if (out->at + count > 8 * out->size) {
        out->failed = true;
        return;
    }
    uint8_t *byte = out->bytes + out->at / 8;
    so_store(byte, *byte | bits << out->at % 8);
    out->at += count;
}

/* codes.c */

typedef struct {
    uint16_t fast[1 << SO_FAST_BITS]; /* symbol << 4 | length, or 0 if the code is longer */
    uint16_t counts[16], sorted[SO_LITERAL_CODES];
    uint16_t bits[SO_LITERAL_CODES]; /* each symbol's code, as it is written */
} so_code;

typedef enum { SO_BETWEEN_BLOCKS, SO_STORED, SO_CODED } so_block_kind;

typedef struct {
    so_block_kind kind;
    bool final, is_fixed;
    size_t left; /* of a stored block */
    uint8_t lengths[SO_ALL_CODES];
    so_code literals, distances;
} so_block;

/* A literal has length 1, and its byte as the distance. The end of a block has length 0. */
typedef struct {
    uint16_t length, distance;
} so_token;

extern const uint8_t SO_LENGTHS_ORDER[19];

bool so_make_code(const uint8_t *lengths, size_t count, so_code *code);
bool so_make_codes(so_block *block);
unsigned so_long_symbol(const so_code *code, uint64_t bits);
so_status so_read_header(so_reader *in, so_block *block);

/* Symbol << 4 | length. Bits that are no code count as 15, for a symbol that does not exist. */
static inline unsigned so_symbol(const so_code *code, uint64_t bits) {
    unsigned entry = code->fast[bits & ((1 << SO_FAST_BITS) - 1)];
    return entry ? entry : so_long_symbol(code, bits);
}

/* Lengths and distances share a scheme: after `2 << step` plain values, each further extra bit has
   `1 << step` symbols. These two go between a value, from 0, and its symbol. */
static inline unsigned so_extra_bits(unsigned symbol, unsigned step) {
    return symbol >> step ? (symbol >> step) - 1 : 0;
}

static inline unsigned so_base(unsigned symbol, unsigned step) {
    unsigned extra = so_extra_bits(symbol, step);
    return (symbol - (extra << step)) << extra;
}

static inline unsigned so_symbol_for(unsigned value, unsigned step) {
    unsigned extra = 31 - (unsigned)__builtin_clz(value | 1u << step) - step;
    return (extra << step) + (value >> extra);
}

static inline unsigned so_length_symbol(unsigned length) {
    return length == SO_MAX_MATCH ? 285 : 257 + so_symbol_for(length - 3, 2);
}

/* `symbol` is the token's in the first code. */
static inline so_status so_read_token(so_reader *in, const so_block *block, so_token *token,
                                      unsigned *symbol) {
    size_t start = in->at;
    uint64_t bits = so_peek(in);
    unsigned entry = so_symbol(&block->literals, bits), used = entry & 15;
    *symbol = entry >> 4;
    *token = (so_token){*symbol < SO_END_OF_BLOCK, (uint16_t)*symbol};
    bool valid = *symbol <= 285;
    if (*symbol > SO_END_OF_BLOCK && valid) {
        unsigned code = *symbol - 257, extra = code == 28 ? 0 : so_extra_bits(code, 2);
        unsigned base = code == 28 ? 255 : so_base(code, 2);
        token->length = (uint16_t)(3 + base + (bits >> used & ((1u << extra) - 1)));
        used += extra;
        entry = so_symbol(&block->distances, bits >> used);
        used += entry & 15;
        if ((valid = (code = entry >> 4) < 30)) {
            extra = so_extra_bits(code, 1);
            token->distance = (uint16_t)(1 + so_base(code, 1) + (bits >> used & ((1u << extra) - 1)));
            used += extra;
        }
    }
    in->at += used;
    return so_settle(in, start, valid);
}

/* inflate.c: `plain` has `*size` bytes of history, and room for `most` in all plus SO_SLACK. */
so_status so_inflate(so_reader *in, so_block *block, uint8_t *plain, size_t *size, size_t most);

/* find.c: the first place where a gzip, zip or zlib header could start, or else the size. */
size_t so_find_signature(so_span data, size_t start);

/* usual_header.c */

#define SO_MOST_COUNTED 65536
#define SO_LONGEST_HEADER 640

static inline void so_count_token(uint32_t counts[SO_ALL_CODES], so_token token) {
    counts[token.length == 1 ? token.distance : so_length_symbol(token.length)]++;
    if (token.length > 1)
        counts[SO_LITERAL_CODES + so_symbol_for(token.distance - 1u, 1)]++;
}

/* Writes the header that zlib gives a block with these symbols. False if a code is too long. */
bool so_usual_header(uint32_t counts[SO_ALL_CODES], bool final, so_writer *out);

/* tables.c */

static inline size_t so_in_common(const uint8_t *one, const uint8_t *other, size_t most) {
    for (size_t size = 0; size < most; size += 8) {
        uint64_t differing = so_load(one + size) ^ so_load(other + size);
        if (differing) {
            size += (size_t)__builtin_ctzll(differing) / 8;
            return size < most ? size : most;
        }
    }
    return most;
}

typedef struct {
    const uint8_t *plain;
    size_t steps_left, dictionary, restart_with, planned_for, start, length, distance;
    size_t looked_at, next_look;
    uint32_t shorts[1 << 15], longs[1 << 15][2];
} so_tables;

void so_start_tables(so_tables *tables, const uint8_t *plain, size_t steps, size_t dictionary);
void so_flush_tables(so_tables *tables);
so_token so_predict_from_tables(so_tables *tables, size_t at, size_t end);
void so_accept_in_tables(so_tables *tables, size_t at, so_token token);

/* matcher.c */

typedef enum { SO_NO_MATCHES, SO_ZLIB, SO_GO, SO_CHROMIUM, SO_LIBDEFLATE, SO_KLAUSPOST } so_family;

typedef struct {
    unsigned family, chain, lazy, good, nice, least, near, insert;
} so_model;

typedef struct so_matcher so_matcher;

/* `plain` has zeros in its slack. The first `history` bytes come before the first token. */
so_matcher *so_new_matcher(const so_model *model, so_span plain, size_t history);
bool so_searches(const so_matcher *matcher);
so_token so_predict(so_matcher *matcher, size_t at, size_t end);
void so_accept(so_matcher *matcher, size_t at, so_token token);
/* At an empty stored block. */
void so_flush(so_matcher *matcher);

/* describe.c and redeflate.c */

enum { SO_NO_BLOCK, SO_CONTINUED, SO_GIVEN_HEADER, SO_FIXED_HEADER, SO_USUAL_HEADER };
enum { SO_FORM = 7, SO_IS_FINAL = 8, SO_ENDS = 16, SO_TAKES_THE_REST = 32 };

typedef struct {
    so_block *block;
    so_matcher *matcher;
    so_span plain;
    size_t at; /* in `plain` */
} so_run;

/* False if the data is not what `plain` came from, is unusual, or needs too long a description.
   `listed` has room for a token for each plain byte. */
bool so_describe(so_run *run, so_reader *in, so_token *listed, so_writer *out);
/* A description's first field: how many plain bytes it covers. */
size_t so_take_number(so_reader *description);
/* SO_NEEDS_MORE, SO_ENDED or SO_BAD. `tail_at` is where the whole tokens end in `out`. */
so_status so_redeflate(so_run *run, so_reader *description, so_token counted[SO_MOST_COUNTED],
                       so_writer *out, size_t *tail_at);

#endif
