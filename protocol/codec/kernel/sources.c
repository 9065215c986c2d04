/* Guesses from the hints alone which blocks would be sources for a segment's delta. See
 * tests/reference_kernel/sources.py. */
#include "arena.h"

#define FEWEST_UNKNOWN 2

static void add_lead(so_leads *leads, uint64_t name) {
    if (leads->count == SO_MAX_LEADS)
        memmove(leads->names, leads->names + 1, --leads->count * sizeof name);
    leads->names[leads->count++] = name;
}

static void look_up_anchors(const so_blocks *blocks, so_span anchors, so_guess *out) {
    so_prefetch_hints(blocks, anchors);
    for (size_t at = 0; at + 8 <= anchors.size && at < 8 * SO_MAX_ANCHORS; at += 8) {
        uint64_t anchor = so_load(anchors.bytes + at), name;
        if (!so_hint(blocks, anchor, &name))
            so_store(out->unknown + 8 * out->unknown_count++, anchor);
        else if (!out->source_count || out->sources[out->source_count - 1] != name)
            out->sources[out->source_count++] = name;
    }
}

void so_guess_sources(const so_blocks *blocks, so_span anchors, bool is_new, so_leads *leads,
                      so_guess *out) {
    out->source_count = out->unfollowed_count = out->unknown_count = 0;
    so_read_lock(blocks->arena);
    look_up_anchors(blocks, anchors, out);
    size_t hinted = out->source_count;
    out->is_explained = hinted && out->unknown_count < FEWEST_UNKNOWN;
    so_leads next = {0};
    uint64_t name;
    for (size_t i = out->is_explained && leads->count ? leads->count - 1 : 0; i < leads->count; i++) {
        if (so_successor(blocks, leads->names[i], &name)) {
            out->sources[out->source_count++] = name;
            if (!out->is_explained && !is_new)
                add_lead(&next, name);
        } else if (!out->is_explained) {
            out->unfollowed[out->unfollowed_count++] = leads->names[i];
        }
    }
    for (size_t i = 0; i < hinted; i++) {
        add_lead(&next, out->sources[i]);
        if (!out->is_explained && so_successor(blocks, out->sources[i], &name))
            out->sources[out->source_count++] = name;
    }
    so_unlock(blocks->arena);
    *leads = next;
}
