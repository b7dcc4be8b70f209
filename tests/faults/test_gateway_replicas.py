from tests.support.fleet import Fleet
from tests.support.link import wait_until
from tests.support.postgres import Postgres

DEVICES = 120


def test_killing_a_ca_replica_and_a_gateway_and_restarting_the_database_loses_no_device(tmp_path):
    with Postgres() as postgres, Fleet(tmp_path, postgres.new_database()) as fleet:
        fleet.provision(DEVICES)
        replicas = [fleet.start_ca() for _ in range(2)]
        gateways = [fleet.start_gateway() for _ in range(2)]
        fleet.switch_on()

        wait_until(lambda: all(gateway.results() for gateway in gateways))
        replicas[0].process.kill()
        gateways[0].process.kill()
        before = fleet.enrolled()
        wait_until(lambda: fleet.enrolled() >= before + 10)
        postgres.stop()
        assert fleet.enrolled() < DEVICES
        seen = len(gateways[1].results())
        wait_until(lambda: any(result["event"] == "failed" for result in gateways[1].results()[seen:]))
        postgres.start()

        wait_until(lambda: fleet.enrolled() == DEVICES, 240)
        assert len(fleet.held()) == DEVICES
        assert fleet.held() <= fleet.recorded()
        # Only the orders that the killed gateway had under way can have been issued twice.
        assert len(fleet.recorded()) <= DEVICES + 16
        failures = [result for result in gateways[1].results() if result["event"] == "failed"]
        assert failures
        assert [failure for failure in failures if not failure["temporary"]] == []
