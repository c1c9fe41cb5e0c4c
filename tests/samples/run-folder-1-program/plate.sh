#!/bin/sh
awk '{ printf "MASS = %.9e\n\nAREAS\n1 %.9e\n", $1 * $1 + $2 * $2, $1 * $2 }' deck.inp
