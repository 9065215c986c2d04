/* Huffman codes, and the block headers that give them. */
#include "deflate.h"

#define NO_SYMBOL (511 << 4 | 15)

const uint8_t SO_LENGTHS_ORDER[19] = {16, 17, 18, 0, 8, 7, 9, 6, 10, 5, 11, 4, 12, 3, 13, 2, 14, 1, 15};

static unsigned reversed(unsigned bits, unsigned count) {
    bits = (bits & 0x5555) << 1 | (bits >> 1 & 0x5555);
    bits = (bits & 0x3333) << 2 | (bits >> 2 & 0x3333);
    bits = (bits & 0x0f0f) << 4 | (bits >> 4 & 0x0f0f);
    return ((bits & 0xff) << 8 | bits >> 8) >> (16 - count);
}

bool so_make_code(const uint8_t *lengths, size_t count, so_code *code) {
    unsigned next[16], places[16], first = 0, place = 0;
    memset(code->fast, 0, sizeof code->fast);
    memset(code->counts, 0, sizeof code->counts);
    for (size_t symbol = 0; symbol < count; symbol++) {
        if (lengths[symbol] > 15)
            return false;
        code->counts[lengths[symbol]]++;
    }
    for (unsigned length = 1; length < 16; length++) {
        next[length] = first, places[length] = place;
        if (first + code->counts[length] > 1u << length)
            return false;
        first = 2 * (first + code->counts[length]);
        place += code->counts[length];
    }
    for (unsigned symbol = 0; symbol < count; symbol++) {
        unsigned length = lengths[symbol];
        code->bits[symbol] = length ? (uint16_t)reversed(next[length]++, length) : 0;
        if (length)
            code->sorted[places[length]++] = (uint16_t)symbol;
        if (length && length <= SO_FAST_BITS)
            for (unsigned at = code->bits[symbol]; at < 1 << SO_FAST_BITS; at += 1u << length)
                code->fast[at] = (uint16_t)(symbol << 4 | length);
    }
    return true;
}

unsigned so_long_symbol(const so_code *code, uint64_t bits) {
    unsigned value = 0, first = 0, place = 0;
    for (unsigned length = 1; length < 16; length++, bits >>= 1) {
        value = 2 * value + (bits & 1);
        if (value - first < code->counts[length])
            return (unsigned)code->sorted[place + value - first] << 4 | length;
        place += code->counts[length];
        first = 2 * (first + code->counts[length]);
    }
    return NO_SYMBOL;
}

bool so_make_codes(so_block *block) {
    const uint8_t *distances = block->lengths + SO_LITERAL_CODES;
    return so_make_code(block->lengths, SO_LITERAL_CODES, &block->literals) &&
           so_make_code(distances, SO_ALL_CODES - SO_LITERAL_CODES, &block->distances);
}

static bool use_fixed_codes(so_block *block) {
    if (block->is_fixed)
        return true;
    for (size_t at = 0; at < SO_ALL_CODES; at++)
        block->lengths[at] = at < 144 ? 8 : at < 256 ? 9 : at < 280 ? 7 : at < 288 ? 8 : 5;
    return block->is_fixed = so_make_codes(block);
}

static bool read_codes(so_reader *in, so_block *block) {
    size_t literals = 257 + so_take(in, 5), all = literals + 1 + so_take(in, 5);
    size_t given = 4 + so_take(in, 4);
    uint8_t small[19] = {0}, lengths[SO_ALL_CODES];
    for (size_t i = 0; i < given; i++)
        small[SO_LENGTHS_ORDER[i]] = (uint8_t)so_take(in, 3);
    block->is_fixed = false;
    if (!so_make_code(small, 19, &block->literals))
        return false;
    for (size_t at = 0; at < all;) {
        unsigned entry = so_symbol(&block->literals, so_peek(in)), symbol = entry >> 4;
        in->at += entry & 15;
        if (symbol > 18 || (symbol == 16 && !at))
            return false;
        size_t count = symbol < 16    ? 1
                       : symbol == 16 ? 3 + so_take(in, 2)
                       : symbol == 17 ? 3 + so_take(in, 3)
                                      : 11 + so_take(in, 7);
        if (at + count > all)
            return false;
        memset(lengths + at, symbol < 16 ? (int)symbol : symbol == 16 ? lengths[at - 1] : 0, count);
        at += count;
    }
    memset(block->lengths, 0, SO_ALL_CODES);
    memcpy(block->lengths, lengths, literals);
    memcpy(block->lengths + SO_LITERAL_CODES, lengths + literals, all - literals);
    return so_make_codes(block);
}

so_status so_read_header(so_reader *in, so_block *block) {
    size_t start = in->at;
    bool final = so_take(in, 1), valid;
    unsigned type = so_take(in, 2);
    if (type == 0) {
        in->at = (in->at + 7) / 8 * 8;
        block->left = so_take(in, 16);
        valid = (block->left ^ so_take(in, 16)) == 0xffff;
    } else {
        valid = type == 1 ? use_fixed_codes(block) : type == 2 && read_codes(in, block);
    }
    so_status status = so_settle(in, start, valid);
    if (status == SO_OK)
        block->kind = type ? SO_CODED : SO_STORED, block->final = final;
    return status;
}
