"""Every message that a coordinator and a worker exchange. A new method adds its own here.

Peers announce those that version 1 lacks (protocol/capabilities.py). Before sending one, check
`team.not_knowing`.
"""

from coopt.numerics.methods import (
    copy_messages,
    multilevel_messages,
    nogales_messages,
    variable_metric_messages,
)
from coopt.numerics.nlp import condensed_messages, messages, stand_in_messages
from coopt.protocol import (
    analysis,
    budgets,
    cases,
    choices,
    control,
    conversation,
    elimination,
    likeness,
    sensitivity,
    verdicts,
)
from coopt.protocol.codec import Codec

MESSAGES = (
    *control.MESSAGES,
    *conversation.MESSAGES,
    *verdicts.MESSAGES,
    *cases.MESSAGES,
    *analysis.MESSAGES,
    *elimination.MESSAGES,
    *likeness.MESSAGES,
    *choices.MESSAGES,
    *sensitivity.MESSAGES,
    *budgets.MESSAGES,
    *messages.MESSAGES,
    *condensed_messages.MESSAGES,
    *stand_in_messages.MESSAGES,
    *copy_messages.MESSAGES,
    *nogales_messages.MESSAGES,
    *multilevel_messages.MESSAGES,
    *variable_metric_messages.MESSAGES,
)
CODEC = Codec(MESSAGES)
