"""Three real brokers on loopback that make one cluster."""

from concurrent.futures import ThreadPoolExecutor
from contextlib import closing

from kafka import KafkaAdminClient

from casegate._broker import LocalBroker, java_command
from tests.support.rig import wait_until


class Cluster:
    def __init__(self, folder, **options):
        first = LocalBroker(folder / "broker1", **options)
        others = (
            LocalBroker(folder / f"broker{n}", cluster_id=first.cluster_id, **options)
            for n in (2, 3)
        )
        self.brokers = [first, *others]
        voters = (f"{n}@127.0.0.1:{b.controller_port}" for n, b in enumerate(self.brokers, 1))
        shared = {
            "controller.quorum.voters": ",".join(voters),
            "offsets.topic.replication.factor": "3",
            "transaction.state.log.replication.factor": "3",
            "transaction.state.log.min.isr": "2",
            "transaction.state.log.num.partitions": "3",
        }
        for number, broker in enumerate(self.brokers, 1):
            broker.settings = shared | {"node.id": str(number)}
        self.address = ",".join(each.address for each in self.brokers)

    def __enter__(self):
        java_command(self.brokers[0].version)
        try:
            with ThreadPoolExecutor() as threads:  # None answers until most of them are up.
                list(threads.map(LocalBroker.start, self.brokers))
            self.await_health()
        except BaseException:
            self.__exit__()
            raise
        return self

    def __exit__(self, *_):
        for process in (each.process for each in self.brokers if each.process):
            process.kill()
            process.wait()

    def await_health(self):
        """Wait until all three are in the cluster, and every replica is in sync."""
        with closing(KafkaAdminClient(bootstrap_servers=self.address)) as admin:

            def is_healthy():
                partitions = [p for topic in admin.describe_topics() for p in topic["partitions"]]
                in_sync = all(len(p["isr_nodes"]) == len(p["replica_nodes"]) for p in partitions)
                return in_sync and len(admin.describe_cluster()["brokers"]) == 3

            wait_until(is_healthy, "a healthy cluster", 120)
