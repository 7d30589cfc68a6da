"""``python -m benchmarks [table ...]`` prints the tables of ``docs/benchmarks``."""

import argparse

from pennylane_qndm.tools.tables import cells

from . import (
    chemistry,
    chip_coverage,
    classifier,
    couplings,
    default_noise,
    fake_ibm,
    interfaces,
    journal,
    learning,
    noise,
    overhead,
    pools,
    predictions,
    second_order,
    shared_angles,
    shots,
    sizes,
    speed,
    totals,
    training,
    trust,
    widths,
    windows,
)

TABLES = {
    "modes": shots.modes,
    "expert": shots.over_the_expert,
    "sizes": sizes.table,
    "windows": windows.gains,
    "window-trust": windows.trust,
    "small-budgets": windows.small_budgets,
    "shared-angles": shared_angles.table,
    "forward": shots.forward,
    "energy": totals.energies,
    "forces": chemistry.forces,
    "uccsd": chemistry.uccsd,
    "trust": trust.gradients,
    "trust-training": trust.training,
    "trust-limited": trust.limited,
    "trust-fresh": trust.on_fresh_seeds,
    "trust-few-shots": trust.with_few_shots,
    "trust-hessians": trust.hessians,
    "trust-search": trust.search,
    "pools": pools.advantages,
    "pool-trust": pools.trust_along_a_run,
    "gates": shots.gates,
    "couplings": couplings.gates,
    "planning": couplings.planning,
    "hessians": second_order.hessians,
    "noisy-hessian": second_order.noisy_hessian,
    "wide-planning": widths.planning,
    "wide-errors": widths.errors,
    "wide-compare": widths.comparing,
    "predictions": predictions.table,
    "overhead": overhead.table,
    "interfaces": interfaces.table,
    "memory": interfaces.memory,
    "exact-speed": speed.exact_speed,
    "sampled-speed": speed.sampled_speed,
    "template-speed": chemistry.template_speed,
    "journal": journal.growth,
    "journal-step": journal.steps,
    "noise": noise.chips,
    "default-noise": default_noise.table,
    "other-noise": noise.other_noise,
    "noise-agreement": noise.agreement,
    "chip-coverage": chip_coverage.table,
    "fake-ibm": fake_ibm.table,
    "training": training.table,
    "minimize": totals.molecules,
    "minimize-precision": totals.with_a_precision,
    "minimize-stretched": totals.stretched,
    "minimize-tuning": totals.tuning,
    "minimize-modelled": totals.modelled,
    "minimize-sampled": totals.sampled,
    "minimize-chip": totals.on_a_chip,
    "minimize-tolerance": totals.tolerances,
    "models": learning.table,
    "models-tuning": learning.tuning,
    "lam": training.regularisation,
    "classifier": classifier.table,
    "metric": second_order.metric,
}

parser = argparse.ArgumentParser(description=__doc__)
parser.add_argument("tables", nargs="*", help=f"any of {', '.join(TABLES)}; all by default")
names = parser.parse_args().tables or list(TABLES)
if unknown := set(names) - set(TABLES):
    parser.error(f"unknown tables: {sorted(unknown)}")
for name in names:
    print(f"\n{name}", flush=True)
    for number, row in enumerate(TABLES[name]()):  # row by row, since some take minutes
        head, line = cells([row])
        if not number:
            print(f"| {' | '.join(head)} |\n|---|{'---:|' * (len(head) - 1)}")
        print(f"| {' | '.join(line)} |", flush=True)
