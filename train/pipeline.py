"""A whole run: train, compare, time, deploy and report, skipping what the folder already holds."""

from typing import Any

from train import learning
from train.controllers import deployed
from train.files.folder import Folder, replacing
from train.report import evaluation, tables, timing
from train.report.pictures import Pictures
from train.ring.machine import Machine
from train.settings import Settings


def run(settings: Settings, folder: Folder, redo: str | None = None) -> None:
    if folder.checkpoint.exists():
        trained = learning.read_checkpoint(folder.checkpoint)["settings"]
        folder.check_continues(settings, Settings.from_dict(trained))
    response = folder.given_response(settings)
    machine = Machine.build(settings, response)
    monitors, magnets = machine.response.shape
    print(f"{monitors} monitors and {magnets} magnets, of which {machine.fast.sum()} are fast.")
    if response and response.units:
        orbit, command = machine.units
        print(
            f"{settings.response} is in {response.units}. Here the orbit and its noise are in "
            f"{orbit}, and the commands, their limits and the kicks in {command}."
        )

    folder.begin(settings, response)
    if redo == "evaluation" or not folder.checkpoint.exists():
        folder.set_aside()
    elif redo == "timing":
        folder.set_aside(keep=True)
    learner = learning.train(machine, folder)
    figures = folder.read_report() or _compare(learner, folder)
    if redo or "seconds_per_decision" not in figures["projected"]:
        timing.add_times(learner, figures)
        if settings.format > 1:
            figures["deployed"] = _deploy(learner, folder)
        folder.write_report(figures)
    else:
        print("This run is complete. To measure it again, pass --redo evaluation.")

    table = tables.summary(figures, machine.units)
    folder.write_table(table)
    print(f"\n{table}\n\nThe pictures are in {folder.picture}.")


def _deploy(learner: learning.Learner, folder: Folder) -> dict[str, Any]:
    machine = learner.machine
    with replacing(folder.controller) as draft:
        deployed.export(machine, learner.controllers()["projected"], draft)
    with replacing(folder.observer) as draft:
        deployed.save_observer(machine, draft)
    file = deployed.Deployed(folder.controller)
    return evaluation.score_deployed(learner, file) | timing.time_deployed(machine, file)


def _compare(learner: learning.Learner, folder: Folder) -> evaluation.Report:
    machine = learner.machine
    comparison = evaluation.compare(learner)
    with replacing(folder.commands) as draft:
        tables.save_commands(draft, machine, comparison)
    Pictures(machine, comparison, learner).save(folder.path)
    # The report comes last, since it marks this stage as done.
    folder.write_report(comparison.report)
    return comparison.report
