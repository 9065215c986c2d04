/* Says what deflate data holds beyond its plain bytes: its blocks, and the model's mistakes. */
#include "deflate.h"

typedef struct {
    size_t size, tokens;
    bool ends;
    uint32_t counts[SO_ALL_CODES];
} summary;

static void put_number(so_writer *out, size_t number) {
    for (; number > 0x7f; number >>= 7)
        so_put(out, (number & 0x7f) | 0x80, 8);
    so_put(out, number, 8);
}

static bool sum_up(so_reader in, const so_block *block, summary *out) {
    *out = (summary){0};
    if (block->kind == SO_STORED) {
        size_t there = in.data.size - in.at / 8;
        out->size = (out->ends = block->left <= there) ? block->left : there;
        return true;
    }
    so_token token;
    so_status status;
    for (unsigned symbol; (status = so_read_token(&in, block, &token, &symbol)) == SO_OK;) {
        if ((out->ends = !token.length))
            break;
        /* The longest match has a second spelling, which no known compressor uses. */
        if (token.length == SO_MAX_MATCH && symbol != 285)
            return false;
        so_count_token(out->counts, token);
        out->size += token.length, out->tokens++;
    }
    return status != SO_BAD;
}

static bool is_usual(so_reader header, size_t bits, bool final, summary *block) {
    uint8_t bytes[SO_LONGEST_HEADER + 8] = {0};
    so_writer usual = {bytes, SO_LONGEST_HEADER, 0, false};
    if (!block->ends || block->tokens > SO_MOST_COUNTED ||
        !so_usual_header(block->counts, final, &usual) || usual.at != bits)
        return false;
    for (size_t at = 0; at < bits; at += 8)
        if (bytes[at / 8] != so_take(&header, bits - at < 8 ? (unsigned)(bits - at) : 8))
            return false;
    return true;
}

static void put_mistakes(so_run *run, so_reader *in, const summary *block, so_writer *out) {
    size_t end = run->at + block->size, right = 0;
    so_token token;
    unsigned symbol;
    for (; run->at < end; run->at += token.length) {
        so_read_token(in, run->block, &token, &symbol);
        so_token guess = so_predict(run->matcher, run->at, end);
        so_accept(run->matcher, run->at, token);
        if (guess.length == token.length && (token.length == 1 || guess.distance == token.distance)) {
            right++;
            continue;
        }
        put_number(out, right + 1);
        put_number(out, token.length == 1 ? 0 : token.length - 2u);
        if (token.length > 1)
            so_put(out, token.distance - 1u, 16);
        right = 0;
    }
    put_number(out, 0);
    if (block->ends)
        so_read_token(in, run->block, &token, &symbol);
}

/* The header lies between `header` and `in`, and is empty if the block began earlier. */
static void put_block(so_run *run, so_reader header, so_reader *in, summary *block, so_writer *out) {
    size_t bits = in->at - header.at;
    bool final = run->block->final, rest = run->at + block->size == run->plain.size;
    unsigned form = !bits                                  ? SO_CONTINUED
                    : run->block->kind == SO_STORED        ? SO_GIVEN_HEADER
                    : bits == 3                            ? SO_FIXED_HEADER
                    : is_usual(header, bits, final, block) ? SO_USUAL_HEADER
                                                           : SO_GIVEN_HEADER;
    so_put(out, form | final * SO_IS_FINAL | block->ends * SO_ENDS | rest * SO_TAKES_THE_REST, 8);
    if (!rest)
        put_number(out, block->size);
    if (form == SO_GIVEN_HEADER) {
        put_number(out, bits);
        for (size_t at = 0; at < bits; at += 8)
            so_put(out, so_take(&header, bits - at < 8 ? (unsigned)(bits - at) : 8), 8);
    }
    if (run->block->kind == SO_CODED)
        put_mistakes(run, in, block, out);
    else if (block->size)
        in->at += 8 * block->size, run->at += block->size;
    else
        so_flush(run->matcher);
}

bool so_describe(so_run *run, so_reader *in, so_writer *out) {
    put_number(out, run->plain.size - run->at);
    while (!out->failed) {
        so_reader header = *in;
        summary block;
        so_status status = run->block->kind == SO_BETWEEN_BLOCKS ? so_read_header(in, run->block) : SO_OK;
        if (status == SO_NEEDS_MORE)
            break;
        if (status == SO_BAD || !sum_up(*in, run->block, &block) || block.size > run->plain.size - run->at)
            return false;
        put_block(run, header, in, &block, out);
        if (!block.ends || run->block->final)
            break;
        run->block->kind = SO_BETWEEN_BLOCKS;
    }
    so_put(out, SO_NO_BLOCK, 8);
    size_t tail = in->data.size - in->at / 8;
    put_number(out, tail);
    for (size_t at = 0; at < tail; at++)
        so_put(out, in->data.bytes[in->at / 8 + at] & (at ? 0xff : 0xff << in->at % 8), 8);
    return !out->failed && run->at == run->plain.size;
}
