// FIFO, with its queue in the static of an inline function, which the loader would rather share
// between all copies of a library.
#include <deque>
#include <stdexcept>

#include "pagewarden.h"

inline std::deque<pw_page> &queue() {
    static std::deque<pw_page> pages;
    return pages;
}

static pw_page victim(void *, pw_page, pw_host *) {
#ifdef THROW
    throw std::runtime_error("no victim");
#endif
    pw_page oldest = queue().front();
    queue().pop_front();
    return oldest;
}

static void loaded(void *, pw_page page, pw_host *) { queue().push_back(page); }

const pw_policy pagewarden_policy = {PW_ABI, 0, nullptr, nullptr, nullptr, victim, nullptr, loaded, nullptr};
