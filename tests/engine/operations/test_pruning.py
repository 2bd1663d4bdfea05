import shutil
from pathlib import Path

from casegate_engine.model.bundle.store import Store
from casegate_engine.streaming.kafka.topics import Topics
from tests.support.bundles import bundle_of, payment, store_of
from tests.support.commands import run
from tests.support.interface import assert_keeps_released

RELEASED = Path(__file__).parents[2] / "fixtures" / "store1-bundle2-state2-records1" / "store"


def test_it_keeps_what_is_current_or_recent_and_three_rollbacks(tmp_path):
    store = store_of(tmp_path, rare=bundle_of(0.5))
    rare_before = store.current("rare")
    store.publish(store.add(bundle_of(0.6)).id, "rare")
    nights = [store.add(bundle_of(night)).id for night in range(1, 11)]
    for published in nights[::2]:  # The gate turned the others down.
        store.publish(published, "default")
    prune = ["prune", "--store", tmp_path, "--no-workers", "--json"]
    assert "--broker" in run(*prune[:3], status=2).err
    assert run(*prune).json["deleted"] == []

    planned = run(*prune, "--keep-days", 0, "--dry-run").json
    assert len(store.ids()) == 12
    assert run(*prune, "--keep-days", 0).json["deleted"] == planned["deleted"]
    assert set(store.ids()) == {rare_before, store.current("rare"), *nights[2::2]}


def test_in_a_released_store_the_bundles_made_before_count_as_rollbacks(tmp_path):
    store = Store(shutil.copytree(RELEASED, tmp_path / "store"))
    later = [store.add(bundle_of(night)).id for night in range(1, 7)]
    (store.path / "current" / "default").write_text(later[-2])
    run("prune", "--store", store.path, "--no-workers", "--keep-days", 0)
    assert set(store.ids()) == set(later[1:5])


def test_it_keeps_what_a_shadow_or_an_audit_needs_and_frees_kafka_of_the_rest(rig_for):
    rig = rig_for(storeless=True)
    store, publish = rig.store, ["--store", rig.store.path, *rig.where]
    ran = [store.current("default"), *(store.add(bundle_of(n + 0.125)).id for n in range(5))]
    tried, unused = (store.add(bundle_of(n + 0.375)).id for n in range(2))
    for bundle in (tried, unused):
        run("publish", bundle, "--upload-only", *publish)
    for number, bundle in enumerate(ran):
        run("publish", bundle, *publish)
        rig.send([payment(number, number)])
    shadow = Topics(rig.topics.prefix, f"{rig.topics.prefix}-trial")
    rig.start(), rig.start("--output-prefix", shadow.group, "--bundle", tried).ready()
    assert rig.audit().ok and rig.audit(topics=shadow).ok

    result = run("prune", *publish, "--keep-days", 0, "--json").json
    assert result["deleted"] == [unused]
    assert_keeps_released("prune", set(result))
    assert result["kept"][tried] == f"named in {shadow.state}"
    in_kafka = {each["bundle"] for each in run("bundles", *rig.where, "--json").json["bundles"]}
    assert in_kafka == set(store.ids()) == {*ran, tried}
    latest = {each.key.decode(): each.value for each in rig.read(rig.topics.bundles, [1])}
    assert latest[f"{unused}/0"] is None
    assert run("audit", *rig.where, "--json").json["desks"]["default"]["decisions"] == 6
