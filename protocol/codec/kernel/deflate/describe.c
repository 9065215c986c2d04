/* Says what deflate data holds beyond its plain bytes: its blocks, and the model's mistakes. */
#include "deflate.h"

typedef struct {
    size_t size, tokens;
    so_token *listed;
    bool ends;
    uint32_t counts[SO_ALL_CODES];
} summary;

static void put_number(so_writer *out, size_t number) {
    for (; number > 0x7f; number >>= 7)
        so_put(out, (number & 0x7f) | 0x80, 8);
    so_put(out, number, 8);
}

/* Reads the block, as far as the data goes. False if it has more than `most` plain bytes. */
static bool sum_up(so_reader *reader, const so_block *block, size_t most, summary *out) {
    so_reader in = *reader; /* Copies stay in registers. */
    size_t size = 0, count = 0;
    so_status status = SO_OK;
    if (block->kind == SO_STORED) {
        size_t there = in.data.size - in.at / 8;
        size = (out->ends = block->left <= there) ? block->left : there;
        in.at += 8 * size;
    } else {
        so_token token;
        for (unsigned symbol; (status = so_read_token(&in, block, &token, &symbol)) == SO_OK;) {
            if ((out->ends = !token.length))
                break;
            /* The longest match has a second spelling, which no known compressor uses. */
            if ((token.length == SO_MAX_MATCH && symbol != 285) || (size += token.length) > most)
                return false;
            so_count_token(out->counts, token);
            out->listed[count++] = token;
        }
    }
    *reader = in, out->size = size, out->tokens = count;
    return status != SO_BAD && size <= most;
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

static void put_mistake(so_writer *out, size_t right, so_token token) {
    put_number(out, right + 1);
    put_number(out, token.length == 1 ? 0 : token.length - 2u);
    if (token.length > 1)
        so_put(out, token.distance - 1u, 16);
}

static void put_mistakes(so_run *run, const summary *block, so_writer *out) {
    size_t end = run->at + block->size, right = 0;
    for (const so_token *token = block->listed; run->at < end; run->at += token++->length) {
        so_token guess = so_predict(run->matcher, run->at, end);
        so_accept(run->matcher, run->at, *token);
        if (guess.length == token->length && (guess.length == 1 || guess.distance == token->distance))
            right++;
        else
            put_mistake(out, right, *token), right = 0;
    }
}

/* The same, for the model that guesses only literals. Nearly every match takes four bytes, and
   which tokens are matches cannot be foreseen, so this does not branch on that. */
static void put_matches(so_run *run, const summary *block, so_writer *writer) {
    so_writer out = *writer;
    for (size_t i = 0, right = 0; i < block->tokens; i++) {
        so_token token = block->listed[i];
        uint32_t if_match = -(uint32_t)(token.length > 1);
        if (((right + 1) | (token.length - 2u)) & ~0x7fu & if_match) {
            put_mistake(&out, right, token);
        } else {
            uint64_t bits = (right + 1) | (token.length - 2u) << 8 | (token.distance - 1u) << 16;
            so_put(&out, bits & if_match, 32 & if_match);
        }
        right = (right + 1) & ~if_match;
    }
    *writer = out, run->at += block->size;
}

/* Its header has no `bits` if the block began earlier. */
static void put_block(so_run *run, so_reader header, size_t bits, summary *block, so_writer *out) {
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
    if (run->block->kind == SO_CODED) {
        (so_searches(run->matcher) ? put_mistakes : put_matches)(run, block, out);
        put_number(out, 0);
    } else if (block->size) {
        run->at += block->size;
    } else {
        so_flush(run->matcher);
    }
}

bool so_describe(so_run *run, so_reader *in, so_token *listed, so_writer *out) {
    put_number(out, run->plain.size - run->at);
    while (!out->failed) {
        so_reader header = *in;
        summary block = {.listed = listed};
        so_status status = run->block->kind == SO_BETWEEN_BLOCKS ? so_read_header(in, run->block) : SO_OK;
        if (status == SO_NEEDS_MORE)
            break;
        size_t header_bits = in->at - header.at;
        if (status == SO_BAD || !sum_up(in, run->block, run->plain.size - run->at, &block))
            return false;
        put_block(run, header, header_bits, &block, out);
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
