"""Every message that a coordinator and a worker exchange. A new method adds its own here."""

from coopt.numerics.methods import (
    copy_messages,
    multilevel_messages,
    nogales_messages,
    variable_metric_messages,
)
from coopt.numerics.nlp import messages
from coopt.protocol import control, conversation
from coopt.protocol.codec import Codec

MESSAGES = (
    *control.MESSAGES,
    *conversation.MESSAGES,
    *messages.MESSAGES,
    *copy_messages.MESSAGES,
    *nogales_messages.MESSAGES,
    *multilevel_messages.MESSAGES,
    *variable_metric_messages.MESSAGES,
)
CODEC = Codec(MESSAGES)
