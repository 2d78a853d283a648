"""Twins of built-in policies, and some that go wrong."""

import collections
import random

import pagewarden


class Fifo(pagewarden.Policy):
    def __init__(self, setup):
        self.queue = collections.deque()

    def loaded(self, page):
        self.queue.append(page)

    def victim(self, incoming):
        return self.queue.popleft()

    def hit(self, page):
        pass


class Lru(pagewarden.Policy):
    def __init__(self, setup):
        self.order = collections.OrderedDict()

    def hit(self, page):
        self.order.move_to_end(page)

    def loaded(self, page):
        self.order[page] = None

    def victim(self, incoming):
        return self.order.popitem(last=False)[0]

    def freed(self, page):
        del self.order[page]


class Marking(pagewarden.Policy):
    randomized = True
    hits = "watched"

    def __init__(self, setup):
        self.random, self.marked, self.unmarked = random.Random(setup.seed), set(), set()

    def hit(self, page):
        self.unmarked.discard(page)
        self.marked.add(page)

    loaded = hit

    def victim(self, incoming):
        if not self.unmarked:
            self.marked, self.unmarked = set(), self.marked
            self.watch(self.unmarked)
        page = self.random.choice(sorted(self.unmarked))
        self.unmarked.remove(page)
        return page


class Flush(Fifo):
    def extra_victim(self):
        return self.queue.popleft() if self.queue else None


class Raises(Fifo):
    def victim(self, incoming):
        return 1 // 0


class Spins(Fifo):
    def victim(self, incoming):
        open("spinning", "w").close()
        while True:
            pass
