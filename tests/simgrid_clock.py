"""The link model's rules on SimGrid, for the Python that has it. It reads a case as JSON.

It prints when the last message arrives, and how long the simulation took.
"""

import json
import sys
import time
from collections import defaultdict

import simgrid

case = json.load(sys.stdin)
settings = "network/model:CM02", "network/TCP-gamma:0", "network/crosstraffic:0"
engine = simgrid.Engine(["simgrid", "--log=root.thres:error", *(f"--cfg={s}" for s in settings)])
zone = simgrid.NetZone.create_full_zone("all")
hosts = [zone.create_host(f"node{i}", 1.0).seal() for i in range(len(case["compute"]))]
# SimGrid shares a link in proportion to 1 / latency, so the latency is added afterwards.
pipes = [zone.create_link(f"pipe{i}", rate).seal() for i, rate in enumerate(case["rates"])]
latency = {}
for sender, receiver, delay, route in case["routes"]:
    hops = [simgrid.LinkInRoute(pipes[pipe]) for pipe in route]
    zone.add_route(hosts[sender].netpoint, hosts[receiver].netpoint, None, None, hops, False)
    latency[sender, receiver] = delay
zone.seal()

sends, arrivals = defaultdict(list), defaultdict(list)
steps = [defaultdict(int) for _ in hosts]  # of each node, with the messages that it awaits
for iteration, step, sender, receiver, size in case["table"]:
    sends[sender, iteration, step].append((receiver, size))
    steps[sender][iteration, step] += 0
    steps[receiver][iteration, step] += 1
bells = [simgrid.Semaphore(0) for _ in hosts]


def act(node):
    computed = None
    for (iteration, step), awaited in steps[node].items():
        if iteration != computed and case["compute"][node]:
            simgrid.this_actor.sleep_for(case["compute"][node])
        computed, due = iteration, sends[node, iteration, step]
        flying = [simgrid.Comm.sendto_async(hosts[node], hosts[to], size) for to, size in due]
        while flying:
            done = simgrid.Comm.wait_any(flying)
            flying.pop(done)
            receiver, _ = due.pop(done)
            landed = arrivals[receiver, iteration, step]
            landed.append(simgrid.Engine.clock + latency[node, receiver])
            if len(landed) == steps[receiver][iteration, step]:
                bells[receiver].release()
        while len(arrivals[node, iteration, step]) < awaited:
            bells[node].acquire()
        simgrid.this_actor.sleep_until(max(arrivals[node, iteration, step], default=0))


for node, host in enumerate(hosts):
    simgrid.Actor.create(f"actor{node}", host, act, node)
began = time.perf_counter()
engine.run()
seconds = max(max(landed, default=0) for landed in arrivals.values())
print(json.dumps({"seconds": seconds, "took": time.perf_counter() - began}), flush=True)
