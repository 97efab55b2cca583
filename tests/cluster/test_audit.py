"""--audit where a site has chosen Open MPI's transport."""

import pytest
from launching import assert_refused, cli, cli_json, is_open_mpi

pytestmark = pytest.mark.mpi


def test_a_chosen_transport_is_audited_unless_monitoring_is_excluded():
    if not is_open_mpi():
        pytest.skip("only Open MPI has pml monitoring")
    found = cli_json("--audit", "--graph", "ring:6", ranks=2, env={"OMPI_MCA_pml": "ob1"})
    assert found["wire"] == "measured" and found["cost"]["average"]["wire_messages"] > 0
    done = cli("--audit", ranks=2, env={"OMPI_MCA_pml": "^monitoring"})
    assert_refused(done, "OMPI_MCA_pml=^monitoring leaves out", "ob1,monitoring")
