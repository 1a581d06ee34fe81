"""Tell the user of each iteration: by a progress bar, and through their callback."""

from typing import Any

from tqdm import tqdm

from cadmm_cvx.api.plan import Plan
from cadmm_cvx.common.status import Halt, Status
from cadmm_cvx.driver.run import Row
from cadmm_cvx.result.outcome import HistoryLayout


class Reporter:
    """The bar is open inside a `with`."""

    def __init__(self, plan: Plan, layout: HistoryLayout) -> None:
        self.plan, self.layout = plan, layout
        self.bar: Any = None

    def __enter__(self) -> None:
        if self.plan.options.progress and not self.plan.comm.rank:
            self.bar = tqdm(unit="it", leave=False)

    def __exit__(self, *_: object) -> None:
        if self.bar is not None:
            self.bar.close()

    def __call__(self, row: Row) -> None:
        if row.rounds > self.plan.max_rounds:
            return
        record = self.layout.record(row)
        if self.bar is not None:
            residual = max(record["primal_residual"], record["dual_residual"])
            self.bar.set_postfix_str(f"f={record['objective']:.6g}, residual={residual:.0e}", False)
            self.bar.update()
        if self.plan.options.callback:
            try:
                self.plan.options.callback(record)
            except KeyboardInterrupt:
                raise Halt(Status.interrupted, "Interrupted in the callback.") from None
