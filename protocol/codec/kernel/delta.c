/* Describes bytes as copies from other blocks plus literals, and rebuilds them from that. */
#include <stdlib.h>

#include "kernel.h"

/* Tuning, which the format does not depend on. tests/reference_kernel/delta.py explains each. */
#define SEED 16
#define STRIDE 32
#define REACH 32
#define MIN_FOUND 48
#define CONVINCING 64
#define MAX_STEP 31
#define COARSE 16
#define SAMPLES 1024
#define SAMPLE_BITS 13
#define MOST_SYMBOLS 16
#define UNIQUE_ONE_IN 4

#define OFFSET_BITS 17
#define MAX_OP_SIZE 10
#define MIN_COPY 8

typedef struct {
    size_t at, size, source, offset;
} copy;

typedef struct {
    so_span target;
    const so_span *sources;
    size_t count;
    size_t done;           /* the target is accounted for up to here, */
    size_t source, offset; /* which lines up with this place in the sources */
    uint32_t *index;
    int index_bits;
    size_t scale; /* 1 or COARSE; 0 until there is an index */
} matcher;

static size_t smaller(size_t a, size_t b) { return a < b ? a : b; }

static size_t common_prefix(const uint8_t *a, const uint8_t *b, size_t limit) {
    size_t size = 0;
    while (size + 256 <= limit && so_load(a + size) == so_load(b + size) &&
           !memcmp(a + size, b + size, 256))
        size += 256;
    for (; size + 8 <= limit; size += 8) {
        uint64_t difference = so_load(a + size) ^ so_load(b + size);
        if (difference)
            return size + (size_t)__builtin_ctzll(difference) / 8;
    }
    while (size < limit && a[size] == b[size])
        size++;
    return size;
}

/* The longest copy that lines `at` up with this place. Empty unless the 8 bytes there agree. */
static inline copy grow(const matcher *m, size_t at, size_t source, size_t offset) {
    const uint8_t *ours = m->target.bytes + at, *theirs = m->sources[source].bytes + offset;
    size_t limit = smaller(m->target.size - at, m->sources[source].size - offset);
    if (limit < 8 || so_load(ours) != so_load(theirs))
        return (copy){0};
    size_t back = 0, most = smaller(at - m->done, offset);
    while (back < most && *(ours - back - 1) == *(theirs - back - 1))
        back++;
    return (copy){at - back, back + common_prefix(ours, theirs, limit), source, offset - back};
}

/* The copy at `at` if nothing has shifted since the last one. Each source runs on into the next. */
static inline copy aligned(const matcher *m, size_t at) {
    size_t source = m->source, offset = m->offset + at - m->done;
    while (source < m->count && offset >= m->sources[source].size)
        offset -= m->sources[source++].size;
    return source < m->count ? grow(m, at, source, offset) : (copy){0};
}

static inline size_t hash_of(const uint8_t *seed, size_t size, int bits) {
    uint64_t hash = 0;
    for (size_t i = 0; i < size; i += 8)
        hash = (hash + so_load(seed + i)) * SO_MIX;
    return (size_t)(hash >> (64 - bits));
}

/* Whether it has few kinds of byte and few unique seeds. A run of one seed counts once. */
static bool is_repetitive(so_span data) {
    bool has_symbol[256] = {0};
    uint8_t times[1 << SAMPLE_BITS] = {0};
    size_t symbols = 0, count = 0, unique = 0, last = SIZE_MAX, step = data.size / SAMPLES | 1;
    for (size_t at = 0; at + SEED <= data.size; at += step) {
        size_t hash = hash_of(data.bytes + at, SEED, SAMPLE_BITS);
        if (hash == last)
            continue;
        last = hash;
        count++;
        symbols += !has_symbol[data.bytes[at]];
        has_symbol[data.bytes[at]] = true;
        if (symbols > MOST_SYMBOLS)
            return false;
        if (times[hash] < 2)
            unique = times[hash]++ ? unique - 1 : unique + 1;
    }
    return unique < count / UNIQUE_ONE_IN;
}

static inline uint32_t *slot(const matcher *m, const uint8_t *seed) {
    /* Each size is a constant, so that its loop is unrolled. */
    return m->index + (m->scale == 1 ? hash_of(seed, SEED, m->index_bits)
                                     : hash_of(seed, SEED * COARSE, m->index_bits));
}

/* Put off until it is needed: edits in place never need it. */
static void build_index(matcher *m) {
    m->scale = is_repetitive(m->target) ? COARSE : 1;
    memset(m->index, 0, sizeof *m->index << m->index_bits);
    for (size_t source = m->count; source--;) {
        so_span from = m->sources[source];
        for (size_t offset = 0; offset + SEED * m->scale <= from.size; offset += STRIDE * m->scale)
            *slot(m, from.bytes + offset) = (uint32_t)((source + 1) << OFFSET_BITS | offset);
    }
}

static inline copy found(const matcher *m, size_t at) {
    if (at + SEED * m->scale > m->target.size)
        return (copy){0};
    uint32_t place = *slot(m, m->target.bytes + at);
    if (!place)
        return (copy){0};
    return grow(m, at, (place >> OFFSET_BITS) - 1, place & ((1 << OFFSET_BITS) - 1));
}

static copy next_copy(matcher *m) {
    size_t near = smaller(m->done + REACH, m->target.size);
    for (size_t at = m->done; at < near; at++) {
        copy same = aligned(m, at);
        if (same.size >= CONVINCING || (same.size && same.at + same.size == m->target.size))
            return same;
    }
    if (!m->scale && m->done < m->target.size)
        build_index(m);
    /* Repetitive data agrees with itself for a while at any shift. */
    size_t least_found = MIN_FOUND * m->scale, least_aligned = m->scale == 1 ? 1 : SEED * COARSE;
    /* Steps lengthen through new data. They stay odd, so as to meet every phase of STRIDE. */
    size_t misses = 0;
    for (size_t at = m->done; at < m->target.size; at += smaller(misses++ >> 7 | 1, MAX_STEP)) {
        copy best = aligned(m, at);
        if (best.size < least_aligned) {
            best = found(m, at);
            if (best.size < least_found)
                continue;
        }
        /* The best match may be indexed at any of the next STRIDE places. */
        for (size_t later = at + 1; later < at + STRIDE && best.size < 4 * CONVINCING; later++) {
            copy other = found(m, later);
            if (other.size >= best.size + MIN_FOUND)
                best = other;
        }
        return best;
    }
    return (copy){0};
}

static void put_number(so_delta *out, size_t number) {
    for (; number >= 0x80; number >>= 7)
        out->ops[out->ops_size++] = (uint8_t)(number | 0x80);
    out->ops[out->ops_size++] = (uint8_t)number;
}

typedef struct {
    size_t literals, size;
    ptrdiff_t jump;
} op;

static void put_op(so_delta *out, op next) {
    if (!next.literals && !next.size)
        return;
    put_number(out, next.literals);
    put_number(out, next.size);
    put_number(out, next.jump < 0 ? (size_t)(-2 * next.jump - 1) : (size_t)(2 * next.jump));
}

static size_t put_literals(so_delta *out, so_span target, size_t start, size_t end) {
    memcpy(out->literals + out->literals_size, target.bytes + start, end - start);
    out->literals_size += end - start;
    return end - start;
}

/* Where a source starts when those in use are laid end to end. A new one joins at the back. */
static size_t base_of(so_delta *out, const so_span *sources, size_t source) {
    size_t base = 0, i = 0;
    for (; i < out->used_count && out->used[i] != source; i++)
        base += sources[out->used[i]].size;
    if (i == out->used_count)
        out->used[out->used_count++] = (uint8_t)source;
    return base;
}

/* Writes a target's ops and literals, from its copies in order. */
typedef struct {
    so_delta *out;
    so_span target;
    size_t done, position; /* in the target, and in the sources */
    op pending;
} writer;

static void put_copy(writer *w, size_t at, size_t size, size_t from) {
    size_t literals = put_literals(w->out, w->target, w->done, at);
    ptrdiff_t jump = (ptrdiff_t)from - (ptrdiff_t)(w->position + literals);
    if (literals || jump) {
        put_op(w->out, w->pending);
        w->pending = (op){literals, 0, jump};
    }
    w->pending.size += size;
    w->position = from + size;
    w->done = at + size;
}

static void put_end(writer *w) {
    put_op(w->out, w->pending);
    put_op(w->out, (op){put_literals(w->out, w->target, w->done, w->target.size), 0, 0});
}

/* Room for any delta whose copies have MIN_COPY bytes each, after `spare` bytes for the caller. */
static bool allocate(so_delta *out, size_t spare, size_t target_size) {
    *out = (so_delta){0};
    out->memory = malloc(spare + target_size + (target_size / MIN_COPY + 1) * MAX_OP_SIZE);
    if (!out->memory)
        return false;
    out->literals = (uint8_t *)out->memory + spare;
    out->ops = out->literals + target_size;
    return true;
}

bool so_match(so_span target, const so_span *sources, size_t count, size_t offset, so_delta *out) {
    matcher m = {.target = target, .sources = sources, .count = count, .offset = offset};
    size_t total = 0;
    for (size_t i = 0; i < count; i++)
        total += sources[i].size;
    for (m.index_bits = 8; (size_t)STRIDE << m.index_bits < 2 * total;)
        m.index_bits++;
    if (!allocate(out, sizeof *m.index << m.index_bits, target.size))
        return false;
    m.index = out->memory;

    writer w = {.out = out, .target = target};
    for (copy next; (next = next_copy(&m)).size;) {
        put_copy(&w, next.at, next.size, base_of(out, sources, next.source) + next.offset);
        m.done = next.at + next.size;
        m.source = next.source;
        m.offset = next.offset + next.size;
    }
    put_end(&w);
    out->end_source = m.source;
    out->end_offset = m.offset + target.size - m.done;
    return true;
}

static bool take_number(so_span *ops, size_t *number) {
    *number = 0;
    for (int shift = 0; shift < 28 && ops->size; shift += 7) {
        uint8_t byte = *ops->bytes++;
        ops->size--;
        *number |= (size_t)(byte & 0x7f) << shift;
        if (byte < 0x80)
            return true;
    }
    return false;
}

static bool take_op(so_span *ops, op *next) {
    size_t jump;
    if (!take_number(ops, &next->literals) || !take_number(ops, &next->size) ||
        !take_number(ops, &jump))
        return false;
    next->jump = jump & 1 ? -(ptrdiff_t)(jump >> 1) - 1 : (ptrdiff_t)(jump >> 1);
    return next->literals || next->size;
}

bool so_measure(so_span ops, size_t *size, size_t *literals_size) {
    *size = *literals_size = 0;
    for (op next; ops.size;) {
        if (!take_op(&ops, &next))
            return false;
        *literals_size += next.literals;
        *size += next.literals + next.size;
        if (*size > SO_MAX_BLOCK)
            return false;
    }
    return true;
}

static bool copy_from(const so_span *sources, size_t count, size_t from, size_t size, uint8_t *to) {
    for (size_t i = 0; i < count && size; i++) {
        size_t skipped = smaller(from, sources[i].size);
        size_t part = smaller(size, sources[i].size - skipped);
        memcpy(to, sources[i].bytes + skipped, part);
        from -= skipped;
        to += part;
        size -= part;
    }
    return !size;
}

bool so_patch(so_span ops, so_span literals, const so_span *sources, size_t count, uint8_t *out,
              size_t size) {
    int64_t position = 0;
    for (op next; ops.size;) {
        if (!take_op(&ops, &next) || next.literals > literals.size ||
            next.literals + next.size > size)
            return false;
        memcpy(out, literals.bytes, next.literals);
        literals = (so_span){literals.bytes + next.literals, literals.size - next.literals};
        out += next.literals;
        position += (int64_t)next.literals + next.jump;
        if (position < 0 || position > INT32_MAX ||
            !copy_from(sources, count, (size_t)position, next.size, out))
            return false;
        position += (int64_t)next.size;
        out += next.size;
        size -= next.literals + next.size;
    }
    return !size && !literals.size;
}

/* Moves `last` on to the next copy that the ops describe. False at their end, or out of bounds. */
static bool take_copy(so_span *ops, copy *last) {
    op next;
    if (!take_op(ops, &next))
        return false;
    int64_t from = (int64_t)(last->offset + last->size + next.literals) + next.jump;
    *last = (copy){last->at + last->size + next.literals, next.size, 0, (size_t)from};
    return from >= 0 && (size_t)from + next.size <= SO_MAX_BLOCK;
}

bool so_rebase(so_span target, so_span ops, so_span source_ops, so_delta *out) {
    /* An op takes three bytes at least. */
    if (!allocate(out, (source_ops.size / 3 + 1) * sizeof(copy), target.size))
        return false;
    copy *kept = out->memory;
    size_t count = 0;
    for (copy next = {0}; take_copy(&source_ops, &next);)
        kept[count++] = next;

    writer w = {.out = out, .target = target};
    for (copy ours = {0}; take_copy(&ops, &ours) && ours.at + ours.size <= target.size;) {
        size_t first = 0, end = ours.offset + ours.size;
        for (size_t after = count; first < after;) {
            size_t middle = (first + after) / 2;
            if (kept[middle].at + kept[middle].size <= ours.offset)
                first = middle + 1;
            else
                after = middle;
        }
        for (const copy *it = kept + first; it < kept + count && it->at < end; it++) {
            size_t start = it->at > ours.offset ? it->at : ours.offset;
            size_t size = smaller(it->at + it->size, end) - start;
            if (size >= MIN_COPY)
                put_copy(&w, ours.at + start - ours.offset, size, it->offset + start - it->at);
        }
    }
    put_end(&w);
    return true;
}
