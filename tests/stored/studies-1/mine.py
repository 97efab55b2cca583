import mpigossip


class Lazy(mpigossip.Method):
    def __init__(self, share=0.5):
        self.share = share

    def step(self, state, network):
        state["x"] += self.share * (network.mix(state["x"]) - state["x"])
