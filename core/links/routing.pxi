# Finds the links that a message takes.
#
# The network is a `LinkMap`, from mpigossip/problem/problem.py: places, with one-way links between
# them. Each node of the graph has a place of its own. Other places, such as a switch, only forward.

cdef enum:
    NONE = -1

# The cache of routes is emptied at this size, or a method that meets every pair would keep n².
cdef size_t MOST_KEPT_HOPS = 1 << 21


# The best route so far from the search's source to a place.
cdef struct Visit:
    int64_t search  # the number of the search that wrote it; in a later one, the place is unvisited
    double distance  # the sum of the route's latencies
    int hops
    int link  # by which the place is reached


# A place's position in a network that is a tree.
cdef struct Branch:
    int depth
    int up, down  # the links to its parent, and from it


@cython.final
cdef class Router:
    """Finds routes. A link leads from its tail to its head, and has a reverse.

    The links are sorted by tail and then by head, so place p has those from starts[p] on.
    """

    cdef readonly object order  # each link's number in the LinkMap
    cdef const int[::1] starts, tails, heads, place_of
    cdef const double[::1] latency
    cdef vector[int] route  # the last that was asked for
    cdef unordered_map[int64_t, vector[int]] kept  # the cache of routes, by source << 32 | target
    cdef size_t kept_hops
    cdef vector[Branch] branches  # of each place, if the network is a tree

    # Dijkstra's search from the last source, which goes on when a farther place is asked for.
    cdef int source
    cdef int64_t search
    cdef vector[Visit] visits
    cdef priority_queue[pair[double, int]] frontier  # the distances are negated
    cdef vector[int] reached  # the places whose distance is final, from the nearest
    cdef size_t expanded  # how many of those have offered their neighbours a route
    cdef bint is_uniform  # all latencies are equal, so a place's first distance is final

    def __init__(self, links):
        self.order = np.lexsort(links.ends.T[::-1])
        self.tails, self.heads = np.ascontiguousarray(links.ends[self.order].T, np.int32)
        self.starts = np.searchsorted(self.tails, np.arange(len(links.places) + 1)).astype(np.int32)
        self.latency = np.ascontiguousarray(links.latency[self.order], float)
        self.place_of = np.ascontiguousarray(links.place_of, np.int32)
        self.visits.resize(len(links.places))
        self.source, self.is_uniform = NONE, len(np.unique(links.latency)) == 1
        if len(links.ends) == 2 * (len(links.places) - 1):
            self.hang_tree()

    def survey(self, const int64_t[:] senders, const int64_t[:] receivers):
        """How many of these messages take each link of the LinkMap, and their longest latency."""
        cdef double[::1] counts = np.zeros(len(self.order))
        cdef double longest = 0
        for i in range(senders.shape[0]):
            self.find(senders[i], receivers[i])
            latency = 0
            for link in self.route:
                counts[link] += 1
                latency += self.latency[link]
            longest = max(longest, latency)
        return self.in_given_order(counts), longest

    def survey_all(self):
        """As `survey`, for a message from every node to every other. It walks no single route."""
        cdef double[::1] counts = np.zeros(len(self.order))
        cdef vector[double] beyond  # of each place: the messages that pass it or end there
        cdef double longest = 0
        cdef int i
        for source in self.place_of:
            PyErr_CheckSignals()
            beyond.assign(self.visits.size(), 0)
            for target in self.place_of:
                link = self.link_between(source, target)
                if link != NONE:
                    counts[link] += 1
                    longest = max(longest, self.latency[link])
                elif target != source:
                    self.reach(source, target)
                    beyond[target] = 1
                    longest = max(longest, self.visits[target].distance)
            # From the farthest place inwards, each hands its count to the place before it.
            for i in reversed(range(1, <int>self.reached.size() if self.source == source else 0)):
                link = self.visits[self.reached[i]].link
                counts[link] += beyond[self.reached[i]]
                beyond[self.tails[link]] += beyond[self.reached[i]]
                beyond[self.reached[i]] = 0  # a place that is reached as quickly again is listed twice
        return self.in_given_order(counts), longest

    cdef in_given_order(self, double[::1] figures):
        """A figure for each link, in the order of the LinkMap."""
        reordered = np.empty(len(figures))
        reordered[self.order] = figures
        return reordered

    cdef int hang_tree(self) except -1:
        """Fills `branches` if the network is a tree, whose routes then need no search.

        A switch is a tree, and a search across it would look at every port.
        """
        cdef vector[int] reached = [0]
        cdef size_t done = 0
        self.branches.assign(self.visits.size(), Branch(0, -1, -1))
        while done < reached.size():
            place, done = reached[done], done + 1
            for link in range(self.starts[place], self.starts[place + 1]):
                child = self.heads[link]
                if child and self.branches[child].depth == 0:
                    self.branches[child] = Branch(
                        self.branches[place].depth + 1, self.link_between(child, place), link
                    )
                    reached.push_back(child)
        if reached.size() < self.branches.size():
            self.branches.clear()
        return 0

    cdef int climb(self, int source, int target) except -1:
        """Fills `route` in a tree: the deeper end goes up a link, until the two meet."""
        while source != target:
            if self.branches[source].depth >= self.branches[target].depth:
                self.route.push_back(self.branches[source].up)
                source = self.heads[self.route.back()]
            else:
                self.route.push_back(self.branches[target].down)
                target = self.tails[self.route.back()]
        return 0

    cdef inline int link_between(self, int tail, int head) noexcept:
        """The link that leads straight from one place to another, or NONE."""
        first = <int*>&self.heads[0]
        stop = self.starts[tail + 1]
        cdef int link = lower_bound(first + self.starts[tail], first + stop, head) - first
        return link if link < stop and first[link] == head else -1

    cdef int find(self, int sender, int receiver) except -1:
        """Sets `route` to the direct link between two nodes, or else to the route of least latency.

        The links of a route are listed in no particular order.
        """
        source = self.place_of[sender]
        target = self.place_of[receiver]
        link = self.link_between(source, target)
        self.route.clear()
        if link >= 0:
            self.route.push_back(link)
            return 0
        if self.branches.size():
            return self.climb(source, target)
        if self.kept_hops > MOST_KEPT_HOPS:
            self.kept.clear()
            self.kept_hops = 0
        cdef vector[int]* route = &self.kept[<int64_t>source << 32 | target]
        if route.empty():
            self.reach(source, target)
            while target != source:
                route.push_back(self.visits[target].link)
                target = self.tails[route.back()]
            self.kept_hops += route.size() + 16  # an entry itself is as large as 16 hops
        self.route = route[0]
        return 0

    cdef int reach(self, int source, int target) except -1:
        """Searches until no route to the target can be quicker, or as quick with fewer hops."""
        if source != self.source:
            self.source, self.search, self.expanded = source, self.search + 1, 0
            self.frontier = priority_queue[pair[double, int]]()
            self.reached.assign(1, source)
            self.visits[source] = Visit(self.search, 0, 0, NONE)
        goal = &self.visits[target]
        while self.expanded < self.reached.size():
            if goal.search == self.search and is_shorter(
                goal[0], self.visits[self.reached[self.expanded]]
            ):
                break
            self.expand(self.reached[self.expanded])
            self.expanded += 1
        if goal.search != self.search:
            raise ValueError(f"no route leads from place {source} to place {target}")
        return 0

    cdef inline int expand(self, int place) except -1:
        """Offers the place's neighbours a route through it, and lists the next place to expand."""
        offer = self.visits[place]
        distance = offer.distance
        offer.hops += 1
        for link in range(self.starts[place], self.starts[place + 1]):
            there = &self.visits[self.heads[link]]
            offer.distance, offer.link = distance + self.latency[link], link
            if there.search != self.search or is_shorter(offer, there[0]):
                there[0] = offer
                if self.is_uniform:
                    self.reached.push_back(self.heads[link])
                else:
                    self.frontier.push(pair[double, int](-offer.distance, self.heads[link]))
            elif self.is_uniform and offer.hops == there.hops:
                there.link = max(there.link, link)  # as the frontier's order would have it
        while self.frontier.size():
            distance, place = -self.frontier.top().first, self.frontier.top().second
            self.frontier.pop()
            if distance == self.visits[place].distance:
                self.reached.push_back(place)
                break
        return 0


cdef inline bint is_shorter(Visit a, Visit b) noexcept:
    return a.distance < b.distance or (a.distance == b.distance and a.hops < b.hops)
