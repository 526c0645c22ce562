"""`list`."""

from typing import Annotated

from typer import Option

from etlgym.base.files import shipped


def list_names(
    suite: Annotated[
        str | None, Option(metavar="NAME", help="Of the tasks, only this suite's.")
    ] = None,
) -> None:
    """List the suites and their tasks, the policies, rules and training recipes."""
    from etlgym.bench.tables import Table
    from etlgym.policies.builtin import LEARN_RULES, POLICIES, SEND_RULES
    from etlgym.tasks.suites import PURPOSES, SUITES, suite_tasks

    def stems(folder: str) -> str:
        return ", ".join(sorted({file.stem for file in shipped("baselines", folder).rglob("*.*")}))

    suites = SUITES if suite is None else [suite]
    tasks = [(each, task, PURPOSES[task]) for each in suites for task in suite_tasks(each)]
    print(Table(["suite", "task", "purpose"], tasks, labels=3), end="\n\n")
    print(
        Table(["policy", "what it does"], [(n, p.summary) for n, p in POLICIES.items()], labels=2)
    )
    print("\nAny SEND+LEARN is a policy too, and shielded-POLICY puts the shield round any policy.")
    print(f"  send rules:  {', '.join(SEND_RULES)}\n  learn rules: {', '.join(LEARN_RULES)}")
    print(f"  tuned for each task: {stems('tuned')}\n\nRecipes: {stems('recipes')}")
