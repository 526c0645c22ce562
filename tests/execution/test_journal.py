from etlgym.execution.workers import Journal


def journal():
    return Journal("run", encode=list, decode=tuple)


def test_a_line_cut_short_loses_no_other_result(folder, monkeypatch):
    monkeypatch.setenv("ETLGYM_CACHE_DIR", str(folder))
    journal().add("first", (1, 2))
    with open("journals/run.journal", "a") as file:
        file.write('\n["second", [3,')
    journal().add("third", (5, 6))
    journal().add("passing", (7, 8), lasting=False)
    assert journal().results == {"first": (1, 2), "third": (5, 6)}
