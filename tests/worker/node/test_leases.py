from shardpipe_worker.losses import Losses
from shardpipe_worker.node.leases import Leases
from shardpipe_worker.transport.messages import Load, RequestContext, Sync
from tests.support.plans import deployment_of, plan_of, shard, stage

PLAN = plan_of(stage([shard("all", [".x"], ["y"])], "a"))


def sync(*deployments, attempts=(), next_attempt=0):
    return Sync(1, None, frozenset(deployments), frozenset(attempts), next_attempt)


def leases_of(**generations):
    leases = Leases()
    for gateway, generation in generations.items():
        load = Load(deployment_of(PLAN, gateway, generation), Losses({gateway: "silent"}))
        leases.add(gateway, load, now=0)
    return leases


def test_a_deployment_lasts_while_its_gateway_asks_for_it():
    leases = leases_of(one=1, other=1)
    leases.renew("one", sync("one"), now=30)
    assert leases.deployments() == {"one", "other"}
    leases.renew("one", sync("one"), now=61)
    assert leases.deployments() == {"one"}
    leases.renew("one", sync(), now=62)
    assert leases.deployments() == set()


def test_late_tensors_of_an_abandoned_attempt_are_not_wanted_but_new_ones_are():
    leases = leases_of(one=1)
    leases.renew("one", sync("one", attempts=[4], next_attempt=6), now=1)
    wanted = [n for n in range(3, 8) if leases.wants(RequestContext("one", n, "one", (0,)))]
    assert wanted == [4, 6, 7]


def test_only_busy_gateways_share_the_queue():
    leases = leases_of(one=1, other=1)
    assert leases.credit_share("one", now=1) == 1
    leases.renew("other", sync("other", attempts=[0]), now=1)
    assert leases.credit_share("one", now=1.5) == 0.5
    assert leases.credit_share("one", now=3) == 1


def test_gateways_learn_of_losses_in_their_own_generation_only():
    leases = leases_of(one=2, same=2, behind=1)
    assert leases.losses_of_others("one", 2, now=1).nodes.keys() == {"same"}


def test_a_present_gateways_newer_deployment_is_protected():
    leases = leases_of(behind=1, ahead=2)
    assert leases.newer_than("behind", 1, now=1) == {"ahead"}
    assert leases.newer_than("ahead", 2, now=1) == set()
    assert leases.newer_than("behind", 1, now=10) == set()
