"""One workflow in two versions, neither of which knows of Pinion."""

from temporalio import workflow
from temporalio.exceptions import ApplicationError


class Held:
    may_go = False

    @workflow.signal
    def go(self):
        self.may_go = True


@workflow.defn(name="Support")
class Good(Held):
    @workflow.run
    async def run(self, mode):
        await workflow.wait_condition(lambda: mode != "hold" or self.may_go)
        if mode == "flaky" and workflow.info().attempt == 1:
            raise ApplicationError("try again")
        if mode == "continue":
            workflow.continue_as_new("answer")
        return "good"


@workflow.defn(name="Support")
class Bad(Held):
    @workflow.run
    async def run(self, mode):
        if mode != "hold":
            raise ApplicationError("it is broken")
        await workflow.wait_condition(lambda: self.may_go)
        return "bad, but finished"
