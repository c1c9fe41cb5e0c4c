$1 == "MATERIAL" { density[$2] = $3 }
$1 == "BOX" { material = $2; span = $3 }
$1 == "SKIN" {
    if (!(material in density)) print "UNKNOWN MATERIAL"
    printf "TOTAL MASS = %.6e\n\nVON MISES\nBAY STRESS\n", density[material] * span * ($2 + $3 + $4)
    for (bay = 1; bay <= 3; bay++) printf "%3d %.6e\n", bay, 1e5 * span / $(bay + 1)
}
