# The second step of planning: joining local components across the sampled cut edges.
#
# The first step, in components.pxi, found the components that a sample forms within each shard.
# That file also defines the structs that are filled in here. The terms are these:
#
#   vertex          a local component that a sampled cut edge touches
#   quotient graph  the graph of those vertices, whose edges are the sampled cut edges
#   cut end         one rank's side of a sampled cut edge
#   mass            the divisor of a component's sum: its number of nodes, or their total weight
#   name            the number of one of a component's edges, on which all of its ranks agree
#   chord           an edge that is left out of the spanning tree, as it would close a cycle
#   role            whether a cut end leads to a parent or a child, or is central, or is a chord
#
# A join gives each vertex its whole component's mass, name and set of ranks, and each cut end its
# role in a spanning tree. Sums will later go up that tree, and the total will come down.
# `KnownJoin` needs no message for this. `NeighbourJoin` sends some along the sampled cut edges.


cdef class Join:
    cdef LocalComponents components
    cdef RankSets rank_sets  # None unless the routes need them

    def __init__(self, Routes routes):
        self.components, self.rank_sets = routes.components, routes.rank_sets

    def plan(self, ids, offsets):
        """Collective. Completes the window that `components` has just planned from these samples."""
        raise NotImplementedError


cdef class KnownJoin(Join):
    """The join when each rank has one node and knows the whole sample, so that it need ask nobody.

    One iteration is held at a time. Its i-th edge has the ends 2i and 2i + 1, so the far side of
    an end is end ^ 1. Vertices are numbered as they first appear.
    """

    cdef const int[:, ::1] edges
    cdef const double[::1] weights
    cdef vector[int] vertex_of  # for each rank, or −1
    cdef vector[int] rank_of, root_of  # for each vertex; a component's root is its first vertex
    cdef vector[int] vertex_at  # for each end
    cdef vector[int] held_at  # for each end: its place in `cut` if it is this rank's, or else −1
    cdef vector[char] chord  # for each edge
    # At a root, these describe its component. The `rank` is −1 if this rank has no end in it.
    cdef vector[Vertex] whole
    cdef vector[double] mass
    cdef vector[int] degree, end_xor, leaf_in_step, leaves  # the working space of `peel_leaves`
    cdef vector[uint64_t] keys  # that of `list_rank_sets`

    def __init__(self, routes, int ranks, edges, weights):
        """`edges` and `weights` are the whole graph's, in which node i is rank i."""
        super().__init__(routes)
        self.edges, self.weights = edges, weights
        self.vertex_of.assign(ranks, -1)

    def plan(self, const int[::1] ids, const int64_t[::1] offsets):
        if self.rank_sets is not None:
            self.rank_sets.clear()
        for k in range(offsets.shape[0] - 1):
            at = &self.components.starts[k]
            if at.cut == at[1].cut:  # no edge of iteration k touches this rank
                continue
            if offsets[k + 1] - offsets[k] == 1:
                self.join_pair(at)
            else:
                self.connect(&ids[offsets[k]], offsets[k + 1] - offsets[k], at)
                self.describe_components(&ids[offsets[k]])
                self.peel_leaves()

    cdef int join_pair(self, Starts* at) except -1:
        """The shortcut for a sample of one edge, whose two ends swap their values.

        The general search for components would take as long as the message itself.
        """
        components = self.components
        end = &components.cut[at.cut]
        a = self.edges[end.number, 0]
        b = self.edges[end.number, 1]
        mass = self.weights[a] + self.weights[b] if components.weighted else 2
        cdef int rank_set = 0
        if self.rank_sets is not None:
            self.rank_sets.draft.push_back(min(a, b))
            self.rank_sets.draft.push_back(max(a, b))
            rank_set = self.rank_sets.add_draft()
        for i in range(at[1].cut - at.cut):  # a forecast holds both ends
            end[i].role, end[i].joins_ranks = SWAP, True
            vertex = &components.vertices[end[i].vertex]
            vertex.name, vertex.rank_set, vertex.leads = end.number, rank_set, vertex.rank == a
            components.roots[vertex.root].mass = mass
        return 0

    cdef int connect(self, const int* ids, int count, Starts* at) except -1:
        """Numbers the ranks of the sampled edges as vertices, and finds their components."""
        cut = self.components.cut.data()
        cdef int end, held = at.cut
        cdef size_t i
        require_indexable(count, "sampled edges between ranks")
        self.rank_of.clear()
        self.vertex_at.resize(2 * count)
        self.held_at.resize(2 * count)
        for end in range(2 * count):
            rank = self.edges[ids[end >> 1], end & 1]
            if self.vertex_of[rank] < 0:
                self.vertex_of[rank] = self.rank_of.size()
                self.rank_of.push_back(rank)
            self.vertex_at[end], self.held_at[end] = self.vertex_of[rank], -1
            # `cut` lists this rank's ends in the sample's order, so only the next can be this one.
            if held < at[1].cut and cut[held].number == ids[end >> 1] and cut[held].peer != rank:
                self.held_at[end] = held
                held += 1
        # Union-find. An edge whose ends are already united is a chord.
        self.root_of.assign(self.rank_of.size(), -1)
        self.chord.resize(count)
        parent = self.root_of.data()
        for i in range(count):
            self.chord[i] = unite(parent, self.vertex_at[2 * i], self.vertex_at[2 * i + 1]) < 0
        for i in range(self.rank_of.size()):
            self.vertex_of[self.rank_of[i]] = -1
            # A parent has a lower number than its child, so it already points to the root.
            parent[i] = <int>i if parent[i] < 0 else parent[parent[i]]
        return 0

    cdef int describe_components(self, const int* ids) except -1:
        """Gives this rank's vertices the mass, name and ranks of their components."""
        components = self.components
        cdef size_t i, vertices = self.rank_of.size()
        self.whole.assign(vertices, Vertex(0, -1, 0, 0, False, False))
        self.mass.assign(vertices, 0)
        for i in range(vertices):
            self.mass[self.root_of[i]] += self.weights[self.rank_of[i]] if components.weighted else 1
        for i in range(self.vertex_at.size()):
            whole = &self.whole[self.root_of[self.vertex_at[i]]]
            whole.name = ids[i >> 1]  # the component's last edge is the one that stays
            whole.cyclic |= self.chord[i >> 1]
            if self.held_at[i] >= 0:
                whole.rank = 0  # only a flag here: this rank has an end in the component
        if self.rank_sets is not None:
            self.list_rank_sets()
        for i in range(self.vertex_at.size()):
            if self.held_at[i] >= 0:
                root = self.root_of[self.vertex_at[i]]
                whole = &self.whole[root]
                vertex = &components.vertices[components.cut[self.held_at[i]].vertex]
                vertex.name, vertex.rank_set, vertex.cyclic = whole.name, whole.rank_set, whole.cyclic
                vertex.leads = root == self.vertex_at[i]
                components.roots[vertex.root].mass = self.mass[root]
        return 0

    # Gives each component in which this rank has an end the sorted set of its ranks.
    cdef int list_rank_sets(self) except -1:
        cdef size_t i
        self.keys.clear()
        for i in range(self.rank_of.size()):
            if self.whole[self.root_of[i]].rank >= 0:
                self.keys.push_back(pack(self.root_of[i], self.rank_of[i]))
        sort(self.keys.begin(), self.keys.end())
        for i in range(self.keys.size()):
            self.rank_sets.draft.push_back(low_half(self.keys[i]))
            if i + 1 == self.keys.size() or high_half(self.keys[i + 1]) != high_half(self.keys[i]):
                self.whole[high_half(self.keys[i])].rank_set = self.rank_sets.add_draft()
        return 0

    cdef int peel_leaves(self) except -1:
        """Gives the ends their roles. Removing all leaves in each step roots a tree at its centre."""
        cdef size_t i, done = 0, vertices = self.rank_of.size()
        self.degree.assign(vertices, 0)
        self.end_xor.assign(vertices, 0)  # of a vertex's remaining ends: at a leaf, its only one
        self.leaf_in_step.assign(vertices, -1)
        self.leaves.clear()
        for i in range(self.vertex_at.size()):
            if not self.chord[i >> 1] and self.whole[self.root_of[self.vertex_at[i]]].rank >= 0:
                self.degree[self.vertex_at[i]] += 1
                self.end_xor[self.vertex_at[i]] ^= i
        for i in range(vertices):
            if self.degree[i] == 1:
                self.leaves.push_back(i)
                self.leaf_in_step[i] = 0
        while done < self.leaves.size():
            leaf = self.leaves[done]
            done += 1
            if self.degree[leaf] == 0:  # all its neighbours were peeled, so it is the root
                continue
            step, end = self.leaf_in_step[leaf], self.end_xor[leaf]
            inner = self.vertex_at[end ^ 1]
            if self.leaf_in_step[inner] == step:  # two leaves share the central edge
                self.give_role(end, SWAP, step)
                continue
            self.give_role(end, TO_PARENT, step)
            self.give_role(end ^ 1, FROM_CHILD, step)
            self.end_xor[inner] ^= end ^ 1
            self.degree[inner] -= 1
            if self.degree[inner] == 1:
                self.leaves.push_back(inner)
                self.leaf_in_step[inner] = step + 1
        return 0

    cdef inline void give_role(self, int end, Role role, int step) noexcept:
        if self.held_at[end] >= 0:
            held = &self.components.cut[self.held_at[end]]
            held.role, held.step, held.joins_ranks = role, step, True


# `NeighbourJoin` sends messages between the ranks at the two ends of each sampled cut edge.
#
# All of a window's iterations are joined together, in rounds. In a round, two ranks trade one
# message for as long as an edge between them is open. It holds a record for each edge with news.
#
# Trees are peeled: a vertex with one edge left reports its subtree along it (LEAF). The last
# vertex, or the last two, then know the whole, and pass it back down (TOTAL).
#
# Peeling stops at cycles, so meanwhile the other vertices run the echo algorithm with extinction.
# Each starts a WAVE with a label of its own, and passes on the lowest label that it has heard. An
# edge on which a wave meets itself is a chord. A vertex that has heard its wave on all edges
# reports its subtree to the one that it heard it from first (ECHO). Only the lowest wave can come
# back to where it began, and it leaves a breadth-first tree behind.
#
# A component of diameter D in the quotient graph takes at most about 3D rounds. An edge carries a
# few records in all, since labels are scrambled and a vertex changes its wave only O(log D) times.

# The kinds of record, with what each carries.
cdef enum Record:
    NOTHING
    WAVE  # label
    ECHO  # label, subtree
    LEAF  # subtree
    TOTAL  # name and whether cyclic, mass, ranks
    TOTAL_AND_SWAP  # the same, on the central edge
    CLOSE  # of a chord
    JOINS_RANKS  # see `span_ranks`

cdef struct Subtree:
    double mass
    int rank_set
    int step  # in which its sum is ready to go up

# What has come in at a cut end.
cdef struct EndState:
    int channel
    int place  # among the channel's ends, which the peer lists in the same order
    bint closed
    Record heard  # the latest record
    uint32_t label  # of the latest wave
    Subtree beyond  # what the other end has reported

cdef struct VertexState:
    int* ends  # its cut ends, in ascending order
    int degree  # their number
    int parent  # the end that leads to its parent, or −1
    uint32_t label  # of the wave that it has joined
    Record said  # its latest record
    bint queued

# A rank's side of its traffic with one peer.
cdef struct Channel:
    int rank
    int peer
    int open_ends
    vector[int] ends
    vector[uint8_t] outbox
    vector[uint8_t] inbox
    # A set of ranks is spelled out once, and afterwards given by its place in this order.
    unordered_map[int, int] sets_sent
    vector[int] sets_heard


cdef class Courier:
    """Carries a round's messages through `trade({peer: bytes})`, which returns the peers' own."""

    cdef object trade

    def __init__(self, trade=None):
        self.trade = trade

    cdef int deliver(self, NeighbourJoin join) except -1:
        cdef const uint8_t* data
        cdef bytes message
        cdef int i
        outgoing = {join.channels[i].peer: as_bytes(join.channels[i].outbox) for i in join.active}
        for i, message in enumerate(self.trade(outgoing)):
            channel, data = &join.channels[join.active[i]], message
            channel.inbox.assign(data, data + len(message))
        return 0


cdef class NeighbourJoin(Join):
    cdef Courier courier
    cdef CutEnd* cut
    cdef Vertex* vertices
    cdef vector[EndState] ends  # one for each of `cut`
    cdef vector[VertexState] states  # one for each of `vertices`
    cdef vector[int] ends_by_vertex  # the memory of the states' `ends`
    cdef vector[Channel] channels
    cdef unordered_map[uint64_t, int] channel_of  # (rank, peer): the channel's number plus 1
    cdef vector[int] active  # the channels of this round
    cdef vector[int] queue  # the vertices that have news

    def __init__(self, routes, Courier courier):
        super().__init__(routes)
        self.courier = courier

    def plan(self, ids, offsets):
        self.start()
        while True:
            for vertex in self.queue:
                self.states[vertex].queued = False
                self.visit(vertex)
            self.queue.clear()
            if self.active.empty():
                break
            self.run_round()
        if self.components.keep_edges:
            self.span_ranks()

    cdef int start(self) except -1:
        """Makes a channel for each peer, lists each vertex's ends, and queues every vertex."""
        cdef int i, count = self.components.cut.size()
        self.cut, self.vertices = self.components.cut.data(), self.components.vertices.data()
        if self.rank_sets is not None:
            self.rank_sets.clear()
        self.channels.clear()
        self.channel_of.clear()
        self.ends.resize(count)
        self.states.assign(self.components.vertices.size(), VertexState(NULL, 0, -1, 0, NOTHING, True))
        for i in range(count):
            rank = self.vertices[self.cut[i].vertex].rank
            number = &self.channel_of[pack(rank, self.cut[i].peer)]
            if not number[0]:
                self.active.push_back(self.channels.size())
                self.channels.resize(self.channels.size() + 1)
                number[0] = self.channels.size()
            channel = &self.channels[number[0] - 1]
            channel.rank, channel.peer = rank, self.cut[i].peer
            self.ends[i] = EndState(
                number[0] - 1, channel.ends.size(), False, NOTHING, 0, Subtree(0, 0, 0)
            )
            channel.ends.push_back(i)
            channel.open_ends += 1
            self.states[self.cut[i].vertex].degree += 1
        # Each vertex gets a stretch of this vector. Its degree is then counted anew, as that fills.
        self.ends_by_vertex.resize(count)
        free = self.ends_by_vertex.data()
        for i in range(<int>self.states.size()):
            state = &self.states[i]
            state.ends, free, state.degree = free, free + state.degree, 0
            self.queue.push_back(i)
        for i in range(count):
            state = &self.states[self.cut[i].vertex]
            state.ends[state.degree] = i
            state.degree += 1
        return 0

    cdef int run_round(self) except -1:
        """Trades a message on each active channel, and drops the channels that have no open end.

        After a round both sides of a channel have closed the same edges, so they stop together.
        """
        cdef size_t kept = 0
        self.courier.deliver(self)
        for number in self.active:
            self.channels[number].outbox.clear()
            self.read(&self.channels[number])
            self.active[kept] = number
            kept += self.channels[number].open_ends > 0
        self.active.resize(kept)
        return 0

    cdef int read(self, Channel* channel) except -1:
        """Takes in the records of a peer's message, and queues the vertices that they are for."""
        cdef const uint8_t* cursor = channel.inbox.data()
        cdef const uint8_t* stop = cursor + channel.inbox.size()
        cdef uint64_t number
        while cursor < stop:
            number = take_varint(&cursor)
            # A record begins with its kind in three bits, and above them its end's place in the
            # channel.
            record, i = <Record>(number & 7), channel.ends[number >> 3]
            end, vertex = &self.ends[i], self.cut[i].vertex
            state = &self.states[vertex]
            if record == JOINS_RANKS:
                self.cut[i].joins_ranks = True
                continue
            if record == CLOSE:
                self.close(i)
                continue
            end.heard = record
            if record == WAVE or record == ECHO:
                end.label = take_varint(&cursor)
            if record == ECHO or record == LEAF:
                end.beyond.step = take_varint(&cursor)
            if record >= TOTAL:  # TOTAL or TOTAL_AND_SWAP
                number = take_varint(&cursor)
                self.vertices[vertex].name, self.vertices[vertex].cyclic = number >> 1, number & 1
            if record != WAVE:
                self.take_mass_and_ranks(channel, &cursor, &end.beyond)
            if record >= TOTAL or (record == LEAF and state.said == LEAF):
                self.close(i)
            if not state.queued:
                state.queued = True
                self.queue.push_back(vertex)
        return 0

    cdef int visit(self, int vertex) except -1:
        """Acts on all that a vertex has heard so far."""
        state = &self.states[vertex]
        ends = self.ends.data()
        # Of the ends that are not peeled: their number, the last, and that with the lowest wave.
        cdef int left = 0, last = -1, lowest = -1
        if state.parent >= 0 and ends[state.parent].closed:
            return self.hear_from_parent(vertex)
        if state.said == LEAF:
            return 0
        for i in state.ends[:state.degree]:
            if ends[i].heard != LEAF:
                left, last = left + 1, i
                if ends[i].heard != NOTHING and (lowest < 0 or ends[i].label < ends[lowest].label):
                    lowest = i
            elif i == state.parent:
                state.parent = -1  # the wave came from a part that is peeled, so it now starts here
        if left == 0:
            return self.lead(vertex, False)
        if left == 1:
            state.parent = last
            return self.report(vertex, LEAF)
        if state.said == NOTHING:
            self.spread(vertex, self.own_label(vertex), -1)
        elif lowest >= 0 and ends[lowest].label < state.label:
            self.spread(vertex, ends[lowest].label, lowest)
        if not self.wave_is_back(vertex):
            return 0
        if state.parent < 0:
            return self.lead(vertex, True)
        return self.report(vertex, ECHO) if state.said == WAVE else 0

    cdef inline uint32_t own_label(self, int vertex) noexcept:
        """Names the vertex's first end, by a one-to-one scramble of the edge and its side."""
        end = &self.cut[self.states[vertex].ends[0]]
        cdef uint32_t label = 2 * <uint32_t>end.number + (self.vertices[vertex].rank < end.peer)
        label = (label ^ (label >> 16)) * 0x45D9F3BU
        label = (label ^ (label >> 16)) * 0x45D9F3BU
        return label ^ (label >> 16)

    cdef int spread(self, int vertex, uint32_t label, int parent) except -1:
        """The vertex joins a wave that came by the end `parent`, and sends it along the others."""
        state = &self.states[vertex]
        state.label, state.parent, state.said = label, parent, WAVE
        for i in state.ends[:state.degree]:
            if i != parent and self.ends[i].heard != LEAF:
                put_varint(self.begin_record(i, WAVE).outbox, label)
        return 0

    # Whether every end that is not peeled has brought the label of the vertex's own wave.
    cdef bint wave_is_back(self, int vertex) noexcept:
        state = &self.states[vertex]
        for i in state.ends[:state.degree]:
            if self.ends[i].heard == NOTHING:
                return False
            if self.ends[i].heard != LEAF and self.ends[i].label != state.label:
                return False
        return True

    cdef inline bint has_child(self, int end) noexcept:
        return self.ends[end].heard == LEAF or self.ends[end].heard == ECHO

    cdef int add_up(self, int vertex, Subtree* subtree) except -1:
        """The vertex with all its children's subtrees."""
        state = &self.states[vertex]
        subtree[0] = Subtree(self.components.roots[self.vertices[vertex].root].mass, 0, 0)
        if self.rank_sets is not None:
            subtree.rank_set = self.rank_sets.single(self.vertices[vertex].rank)
        for i in state.ends[:state.degree]:
            if i != state.parent and self.has_child(i):
                child = &self.ends[i].beyond
                self.absorb(subtree, child)
                subtree.step = max(subtree.step, child.step + 1)
        return 0

    # Adds the mass and the ranks of `other` to `subtree`.
    cdef inline int absorb(self, Subtree* subtree, const Subtree* other) except -1:
        subtree.mass += other.mass
        if self.rank_sets is not None:
            subtree.rank_set = self.rank_sets.union_of(subtree.rank_set, other.rank_set)
        return 0

    cdef int report(self, int vertex, Record record) except -1:
        """Tells the vertex's parent of its subtree, in a LEAF or an ECHO."""
        state = &self.states[vertex]
        channel = self.begin_record(state.parent, record)
        cdef Subtree subtree
        self.add_up(vertex, &subtree)
        state.said, self.cut[state.parent].step = record, subtree.step
        if record == ECHO:
            put_varint(channel.outbox, state.label)
        put_varint(channel.outbox, subtree.step)
        return self.put_mass_and_ranks(channel, &subtree)

    cdef int lead(self, int vertex, bint cyclic) except -1:
        """The vertex is its tree's root. It swaps with a child that is deeper than all others."""
        state = &self.states[vertex]
        cdef int deepest = -1, ties = 0
        own = &self.vertices[vertex]
        cdef Subtree whole
        own.name, own.cyclic, own.leads = self.cut[state.ends[0]].number, cyclic, True
        self.add_up(vertex, &whole)
        for i in state.ends[:state.degree]:
            if self.has_child(i) and self.ends[i].beyond.step + 1 == whole.step:
                deepest, ties = i, ties + 1
        return self.finish(vertex, &whole, deepest if ties == 1 else -1)

    cdef int hear_from_parent(self, int vertex) except -1:
        """The edge to the parent is closed, so the vertex now knows its whole component."""
        parent = self.states[vertex].parent
        end = &self.ends[parent]
        own = &self.vertices[vertex]
        whole = end.beyond
        self.cut[parent].role = TO_PARENT if end.heard == TOTAL else SWAP
        if end.heard == LEAF:  # the last two vertices of a tree reported to each other at once
            self.add_up(vertex, &whole)
            self.absorb(&whole, &end.beyond)
            own.name, own.leads = self.cut[parent].number, own.rank < self.cut[parent].peer
        return self.finish(vertex, &whole, -1)

    cdef int finish(self, int vertex, const Subtree* whole, int central) except -1:
        """Adopts the whole component's description, passes it down, and closes every end."""
        own = &self.vertices[vertex]
        state = &self.states[vertex]
        self.components.roots[own.root].mass, own.rank_set = whole.mass, whole.rank_set
        for i in state.ends[:state.degree]:
            if self.ends[i].closed:
                pass
            elif self.has_child(i):
                self.cut[i].role = SWAP if i == central else FROM_CHILD
                self.cut[i].step = self.ends[i].beyond.step
                channel = self.begin_record(i, TOTAL_AND_SWAP if i == central else TOTAL)
                put_varint(channel.outbox, 2 * <uint64_t>own.name + own.cyclic)
                self.put_mass_and_ranks(channel, whole)
            else:
                self.begin_record(i, CLOSE)
            self.close(i)
        return 0

    cdef int span_ranks(self) except -1:
        """In one more round, picks a spanning tree of each cyclic component's ranks.

        A rank takes the edge above its vertex that reports last. That edge leads to a rank with a
        still later one, or to the root's, so these edges form a tree.
        """
        cdef unordered_map[uint64_t, int] latest  # (name, rank): a vertex
        cdef vector[char] needed = vector[char](self.channels.size())
        cdef size_t k
        cdef uint64_t key
        for k in range(self.components.starts.size() - 1):
            latest.clear()
            for vertex in range(self.components.starts[k].vertex, self.components.starts[k + 1].vertex):
                key = pack(self.vertices[vertex].name, self.vertices[vertex].rank)
                if self.vertices[vertex].cyclic and (
                    not latest.count(key) or self.reports_in(vertex) > self.reports_in(latest[key])
                ):
                    latest[key] = vertex
            for i in range(self.components.starts[k].cut, self.components.starts[k + 1].cut):
                vertex = self.cut[i].vertex
                if self.vertices[vertex].cyclic:
                    needed[self.ends[i].channel] = True
                    key = pack(self.vertices[vertex].name, self.vertices[vertex].rank)
                    if i == self.states[vertex].parent and latest[key] == vertex:
                        self.cut[i].joins_ranks = True
                        self.begin_record(i, JOINS_RANKS)
        for k in range(needed.size()):
            if needed[k]:
                self.active.push_back(k)
        return 0 if self.active.empty() else self.run_round()

    # The step in which the vertex's sum goes to its parent. A root counts as the latest of all.
    cdef inline int reports_in(self, int vertex) noexcept:
        parent = self.states[vertex].parent
        return LAST_STEP if parent < 0 else self.cut[parent].step

    cdef inline void close(self, int end) noexcept:
        self.channels[self.ends[end].channel].open_ends -= not self.ends[end].closed
        self.ends[end].closed = True

    # Writes a record's kind and end to the outbox. The caller appends what the record carries.
    cdef inline Channel* begin_record(self, int end, Record record) except NULL:
        channel = &self.channels[self.ends[end].channel]
        put_varint(channel.outbox, <uint64_t>self.ends[end].place << 3 | <uint64_t>record)
        return channel

    cdef int put_mass_and_ranks(self, Channel* channel, const Subtree* subtree) except -1:
        """Appends a subtree's mass to the outbox, and its set of ranks if the routes need that.

        A set that this channel has carried before is given by its place, from 1. A new one is given
        by a 0, its size, and the difference of each rank from the one before.
        """
        cdef const uint8_t* weight = <const uint8_t*>&subtree.mass
        if self.components.weighted:
            channel.outbox.insert(channel.outbox.end(), weight, weight + sizeof(double))
        else:
            put_varint(channel.outbox, <uint64_t>subtree.mass)
        if self.rank_sets is None:
            return 0
        place = &channel.sets_sent[subtree.rank_set]
        ranks = self.rank_sets.members(subtree.rank_set)
        put_varint(channel.outbox, place[0])
        if not place[0]:
            place[0] = channel.sets_sent.size()
            put_varint(channel.outbox, self.rank_sets.size(subtree.rank_set))
            for i in range(self.rank_sets.size(subtree.rank_set)):
                put_varint(channel.outbox, ranks[i] - (ranks[i - 1] if i else 0))
        return 0

    # Reads what `put_mass_and_ranks` wrote, and moves the cursor past it.
    cdef int take_mass_and_ranks(
        self, Channel* channel, const uint8_t** cursor, Subtree* subtree
    ) except -1:
        if self.components.weighted:
            memcpy(&subtree.mass, cursor[0], sizeof(double))
            cursor[0] += sizeof(double)
        else:
            subtree.mass = take_varint(cursor)
        if self.rank_sets is None:
            return 0
        cdef int i, size, rank = 0, place = take_varint(cursor)
        if not place:
            size = take_varint(cursor)
            for i in range(size):
                rank += take_varint(cursor)
                self.rank_sets.draft.push_back(rank)
            channel.sets_heard.push_back(self.rank_sets.add_draft())
            place = channel.sets_heard.size()
        subtree.rank_set = channel.sets_heard[place - 1]
        return 0
