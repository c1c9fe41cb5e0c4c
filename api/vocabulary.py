"""Every message that a coordinator and a worker exchange. A new method adds its own here."""

from coopt.numerics import copy_messages, messages, nogales_messages
from coopt.protocol import control, conversation
from coopt.protocol.codec import Codec
from coopt.protocol.methods import multilevel, variable_metric

MESSAGES = (
    *control.MESSAGES,
    *conversation.MESSAGES,
    *messages.MESSAGES,
    *copy_messages.MESSAGES,
    *nogales_messages.MESSAGES,
    *multilevel.MESSAGES,
    *variable_metric.MESSAGES,
)
CODEC = Codec(MESSAGES)
