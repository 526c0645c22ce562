from etlgym.inputs import network_log
from etlgym.speed import scaling
from etlgym.tasks import motions


def test_the_benchmark_of_logs_never_times_a_cache(cli, monkeypatch):
    monkeypatch.setattr(scaling, "_PANDA", scaling._PANDA.replace(ticks=20))
    monkeypatch.setattr(scaling, "_RATE", 10)
    monkeypatch.setattr(scaling, "_PINGS", 10)
    caches = motions._cached_table, network_log._read_file
    for cache in caches:
        cache.cache_clear()
    code, printed, _ = cli("benchmark", "logs", "--rounds", 1)
    assert code == 0 and "ratio" in printed
    assert [(cache.cache_info().hits, cache.cache_info().currsize) for cache in caches] == [
        (0, 4)
    ] * 2
