"""The studies' command line. It takes the same settings as a run."""

import sys
from collections.abc import Callable, Sequence

from train import cli
from train.files.folder import Folder
from train.report import tables
from train.report.pictures import save_panels
from train.ring.machine import Machine
from train.settings import InputError
from train.studies import cycles, sweeps
from train.studies.findings import Findings

STUDIES: dict[str, Callable[[Machine], Findings]] = {
    "cycles": cycles.study,
    "steps": sweeps.steps,
    "limits": sweeps.limits,
    "observer": sweeps.observer,
    "gradients": sweeps.gradients,
    "penalty": sweeps.penalty,
    "cost": sweeps.cost,
}


def main(argv: Sequence[str] | None = None) -> None:
    argv = sys.argv[1:] if argv is None else argv
    flags = cli.parser("python -m train.studies", "Run a study, and write it to OUT/STUDY.")
    described = " ".join(f"{name}: {study.__doc__}" for name, study in STUDIES.items())
    flags.add_argument("study", choices=[*STUDIES], help=described)
    arguments = flags.parse_args(argv)
    folder = Folder(arguments.out / arguments.study)
    try:
        settings = cli.settings_of(flags, argv)
        with cli.stoppable("A study starts afresh when it is run again."), folder.locked():
            if folder.checkpoint.exists():
                raise InputError(f"{folder.path} holds a training run; give another --out")
            response = folder.given_response(settings)
            machine = Machine.build(settings, response)
            findings = STUDIES[arguments.study](machine)
            folder.set_aside()
            folder.begin(settings, response)
            table = tables.table(findings.corner, findings.rows, findings.columns, machine.units)
            folder.write_report(findings.rows)
            folder.write_table(table)
            if findings.panels:
                save_panels(folder.picture, findings.panels, columns=2)
    except InputError as error:
        sys.exit(f"error: {error}")
    print(f"\n{table}\n\nThe results are in {folder.path}.")


if __name__ == "__main__":
    main()
