"""The parts of a torch model in a Gossip: frozen parameters, buffers, variances and momenta."""

import pytest
from launching import on_ranks

from mpigossip import Gossip, InputError

pytestmark = pytest.mark.slow


@pytest.mark.mpi
def test_on_three_ranks():
    pytest.importorskip("torch")
    from model_checks import on_three

    on_ranks(3, on_three)


@pytest.mark.filterwarnings("ignore::UserWarning:torch")
@pytest.mark.parametrize(
    ("saving", "loading", "is_whole"),
    [
        ({"method": "one-peer"}, {"method": "one-peer"}, True),
        ({"method": "ceca"}, {"method": "ceca"}, False),
        ({"seed": 1}, {}, False),
    ],
)
def test_a_distributed_checkpoint_is_loaded_whole_or_refused(tmp_path, saving, loading, is_whole):
    nn = pytest.importorskip("torch").nn
    from torch.distributed import checkpoint

    model = nn.Linear(2, 2)
    with Gossip(**saving) as gossip:
        bound = gossip.bind(model)
        bound.step(5)
        checkpoint.save({"gossip": bound}, checkpoint_id=tmp_path)
    with Gossip(**loading) as gossip:
        parts = {"gossip": gossip.bind(model)}
        if is_whole:
            checkpoint.load(parts, checkpoint_id=tmp_path)
        else:
            with pytest.raises(InputError, match=r"lost entries.*torch\.save"):
                checkpoint.load(parts, checkpoint_id=tmp_path)
    assert gossip.iterations == (5 if is_whole else 0)
