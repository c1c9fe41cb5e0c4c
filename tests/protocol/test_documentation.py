"""docs/protocol.md and docs/messages.md say what the code does."""

import re
from pathlib import Path

import pytest

from coopt.numerics.nlp import condensed_messages as condensed
from coopt.numerics.nlp import measures, messages, stand_in_messages
from coopt.protocol import (
    analysis,
    budgets,
    cases,
    control,
    conversation,
    elimination,
    framing,
    likeness,
    sensitivity,
    verdicts,
)
from coopt.protocol.codec import Codec
from coopt.protocol.declarations import Declaration, Quantity
from coopt.protocol.forms import schema_of

DOCS = Path(__file__).parents[2] / "docs"
PAGE = (DOCS / "protocol.md").read_text() + (DOCS / "messages.md").read_text()
NESTED = (
    *(*cases.MESSAGES, cases.Offer, cases.Edit, cases.Term, cases.Sample),
    *budgets.MESSAGES,
    *(*condensed.MESSAGES, condensed.CondensedQp, condensed.Entries),
    *(*elimination.MESSAGES, elimination.Disclosure, elimination.Answer, elimination.Stance),
    *(*analysis.MESSAGES, analysis.Free, analysis.Equality, analysis.Block, analysis.Measured),
    *likeness.MESSAGES,
    *stand_in_messages.MESSAGES,
    *(Declaration, Quantity, messages.Move, verdicts.Violation),
    *(*sensitivity.MESSAGES, sensitivity.Shift, sensitivity.Lever),
    *(measures.Merit, measures.KktResiduals, measures.StepInfo, measures.Accuracy),
    *(conversation.Earlier, conversation.Conversion, conversation.Report, conversation.LocalResult),
)


def test_the_example_frame_is_the_one_that_is_sent():
    (frame,) = framing.cut(7, Codec(control.MESSAGES).encode(control.Held(("a",))))
    assert bytes.fromhex(re.search(r"```hex(.*?)```", PAGE, re.DOTALL)[1]) == frame


@pytest.mark.parametrize(
    "kind",
    [*control.MESSAGES, *conversation.MESSAGES, *verdicts.MESSAGES, *messages.MESSAGES, *NESTED],
)
def test_each_message_is_documented_with_exactly_its_fields(kind):
    name, keys = schema_of(kind)
    rows = re.search(rf"^\| `{name}` .*\n(\| \|.*\n)*", PAGE, re.MULTILINE)[0]
    rows = rows.replace("\\|", "or")
    cells = " ".join(row.split("|")[2] for row in rows.splitlines())
    documented = re.findall(r"`(\w+)[:`]", cells)
    assert sorted(documented) == sorted(keys)
