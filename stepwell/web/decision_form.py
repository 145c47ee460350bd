"""What one person is offered to decide an approval with."""

import json
from collections.abc import Mapping
from dataclasses import dataclass, field

from stepwell.ops.approval_report import ApprovalReport
from stepwell.protocol.approvals import person_key
from stepwell.web.answer_form import Control, controls_for


@dataclass(frozen=True)
class RefusedForm:
    """A form that was posted and did not count."""

    approval_id: str
    problem: str
    typed: Mapping[str, str]


@dataclass
class DecisionForm:
    """The contents of an approval's form."""

    may_approve: bool
    problem: str | None = None
    reason: str = ""
    controls: list[Control] = field(default_factory=list)
    agreed_value: str | None = None
    """The value that was approved so far, as JSON. It replaces the controls, since no other value would count."""


def form_for(approval: ApprovalReport, name: str, refused: RefusedForm | None) -> DecisionForm:
    """Return a person's form. It holds their last value if that was refused, or has not been validated yet."""
    person = person_key(name)
    form = DecisionForm(may_approve=person not in map(person_key, [*approval.exclude, *approval.approved_by]))
    typed, sent = None, None
    own_values = [submitted for submitted in approval.submitted if person_key(submitted.by) == person]
    if refused and refused.approval_id == approval.id:
        typed, form.problem, form.reason = refused.typed, refused.problem, refused.typed.get("reason", "")
    elif own_values and form.may_approve:
        sent, form.problem, form.reason = own_values[-1].text, own_values[-1].problem, own_values[-1].reason or ""

    if approval.answer is not None and form.may_approve:
        if approval.approved_by:
            form.agreed_value = json.dumps(json.loads(approval.value_as_sent or "null"))
        else:
            form.controls = controls_for(approval.answer, typed, sent)
    return form
