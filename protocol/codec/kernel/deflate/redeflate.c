/* Makes deflate data again from its plain bytes and its description, which may be any bytes. */
#include "deflate.h"

size_t so_take_number(so_reader *in) {
    size_t number = 0;
    for (unsigned shift = 0, byte = 0x80; byte & 0x80 && shift < 28; shift += 7)
        number |= (size_t)((byte = so_take(in, 8)) & 0x7f) << shift;
    return number;
}

static inline void put_token(so_writer *out, const so_block *block, so_token token) {
    unsigned symbol = token.length > 1 ? so_length_symbol(token.length) : token.distance;
    unsigned count = block->lengths[symbol];
    uint64_t bits = block->literals.bits[symbol];
    out->failed |= !count;
    if (token.length > 1) {
        if (symbol != 285) {
            bits |= (uint64_t)(token.length - 3u - so_base(symbol - 257, 2)) << count;
            count += so_extra_bits(symbol - 257, 2);
        }
        symbol = so_symbol_for(token.distance - 1u, 1);
        out->failed |= !block->lengths[SO_LITERAL_CODES + symbol];
        bits |= (uint64_t)block->distances.bits[symbol] << count;
        count += block->lengths[SO_LITERAL_CODES + symbol];
        bits |= (uint64_t)(token.distance - 1u - so_base(symbol, 1)) << count;
        count += so_extra_bits(symbol, 1);
    }
    so_put(out, bits, count);
}

/* Writes the block's tokens, or with `counted`, lists them there. Returns how many there are. */
static size_t take_tokens(so_run *run, size_t end, so_reader *in, so_token *counted, so_writer *out) {
    size_t count = 0, until_wrong = so_take_number(in);
    for (; run->at < end && !out->failed; count++) {
        so_token token = so_predict(run->matcher, run->at, end);
        if (until_wrong && !--until_wrong) {
            size_t length = so_take_number(in), distance = length ? so_take(in, 16) + 1u : 0;
            if (length + 2 > SO_MAX_MATCH || distance > SO_WINDOW)
                return out->failed = true;
            token = length ? (so_token){(uint16_t)(length + 2), (uint16_t)distance}
                           : (so_token){1, run->plain.bytes[run->at]};
            until_wrong = so_take_number(in);
        }
        if (token.length > end - run->at || (counted && count == SO_MOST_COUNTED))
            return out->failed = true;
        so_accept(run->matcher, run->at, token);
        run->at += token.length;
        if (counted)
            counted[count] = token;
        else
            put_token(out, run->block, token);
    }
    out->failed |= until_wrong != 0;
    return count;
}

/* Takes the block's codes from the header that was just written, from `start` on. */
static bool read_back(const so_writer *out, size_t start, so_block *block) {
    so_reader written = {{out->bytes, (out->at + 7) / 8}, start};
    return !out->failed && so_read_header(&written, block) == SO_OK && written.at == out->at;
}

static bool put_usual_block(so_run *run, size_t end, bool final, so_reader *in, so_token *counted,
                            so_writer *out) {
    uint32_t counts[SO_ALL_CODES] = {0};
    size_t start = out->at, count = take_tokens(run, end, in, counted, out);
    for (size_t i = 0; i < count && !out->failed; i++)
        so_count_token(counts, counted[i]);
    if (out->failed || !so_usual_header(counts, final, out) || !read_back(out, start, run->block))
        return false;
    for (size_t i = 0; i < count; i++)
        put_token(out, run->block, counted[i]);
    return true;
}

static bool put_header(unsigned flags, so_reader *in, so_block *block, so_writer *out) {
    size_t start = out->at;
    if ((flags & SO_FORM) == SO_FIXED_HEADER) {
        so_put(out, flags & SO_IS_FINAL ? 3 : 2, 3);
    } else if ((flags & SO_FORM) == SO_GIVEN_HEADER) {
        for (size_t bits = so_take_number(in), count; bits && !out->failed; bits -= count) {
            count = bits < 8 ? bits : 8;
            so_put(out, so_take(in, 8) & ((1u << count) - 1), (unsigned)count);
        }
    }
    return read_back(out, start, block);
}

static bool put_block(so_run *run, unsigned flags, so_reader *in, so_token *counted, so_writer *out) {
    so_block *block = run->block;
    size_t rest = run->plain.size - run->at;
    size_t size = flags & SO_TAKES_THE_REST ? rest : so_take_number(in), end = run->at + size;
    unsigned form = flags & SO_FORM;
    if (size > rest || (form == SO_CONTINUED) == (block->kind == SO_BETWEEN_BLOCKS))
        return false;
    if (form == SO_USUAL_HEADER) {
        if (!put_usual_block(run, end, flags & SO_IS_FINAL, in, counted, out))
            return false;
    } else if (form != SO_CONTINUED && !put_header(flags, in, block, out)) {
        return false;
    } else if (block->kind == SO_CODED) {
        take_tokens(run, end, in, NULL, out);
    } else if (size > block->left) {
        return false;
    } else if (!size) {
        so_flush(run->matcher);
    } else {
        for (block->left -= size; run->at < end; run->at++)
            so_put(out, run->plain.bytes[run->at], 8);
    }
    if (flags & SO_ENDS && block->kind == SO_CODED)
        put_token(out, block, (so_token){0, SO_END_OF_BLOCK});
    return !out->failed;
}

so_status so_redeflate(so_run *run, so_reader *in, so_token counted[SO_MOST_COUNTED], so_writer *out,
                       size_t *tail_at) {
    bool ended = false, is_open = false;
    for (unsigned flags; (flags = so_take(in, 8)) != SO_NO_BLOCK;) {
        if (ended || is_open || !put_block(run, flags, in, counted, out))
            return SO_BAD;
        if (!(is_open = !(flags & SO_ENDS)))
            run->block->kind = SO_BETWEEN_BLOCKS, ended = run->block->final;
    }
    size_t tail = so_take_number(in), first = (*tail_at = out->at) / 8;
    if (first + tail != out->size || tail > SO_MAX_PENDING || run->at != run->plain.size)
        return SO_BAD;
    for (size_t at = 0; at < tail; at++)
        out->bytes[first + at] |= (uint8_t)so_take(in, 8);
    return in->at > 8 * in->data.size ? SO_BAD : ended ? SO_ENDED : SO_NEEDS_MORE;
}
