! Sellar's disciplines and the parts of Golinski's speed reducer, printing 6 significant digits.
! The deck, on standard input, is a card with the model and a salt, then a card of values.
! A salt other than 0 makes the run fail on a tenth of all decks, chosen by their hash.
program textbook
  implicit none
  character(len=120) :: card
  character(len=10) :: model
  double precision :: x(7), y
  integer(kind=8) :: hash
  integer :: salt, k

  read (*, '(A10, I5 / A)') model, salt, card
  read (card, '(7E15.0)') x
  hash = salt
  do k = 1, len(card)
    hash = mod(48271 * hash + ichar(card(k:k)), 2147483647_8)
  end do
  if (salt /= 0 .and. mod(hash, 10_8) == 0) stop 'ERROR: NO CONVERGENCE'

  select case (model)
  case ('first')
    y = x(1)**2 + x(2) + x(4) - 0.2d0 * x(3)
    write (*, 100) 'Y', y, 'COST', x(4)**2 + x(2) + y
  case ('second')
    y = sqrt(x(3)) + x(1) + x(2)
    write (*, 100) 'Y', y, 'COST', exp(-y)
  case ('gears')
    write (*, 100) 'COST', gears_weight()
    write (*, 200) gears_limits()
  case ('shaft1')
    write (*, 100) 'COST', shaft_weight(x(4), x(5))
    write (*, 200) shaft_limits(x(4), x(5), 16.9d6, 110d0, 1.5d0)
  case ('shaft2')
    write (*, 100) 'COST', shaft_weight(x(4), x(5))
    write (*, 200) shaft_limits(x(4), x(5), 157.5d6, 85d0, 1.1d0)
  case ('reducer')
    write (*, 100) 'COST', gears_weight() + shaft_weight(x(4), x(6)) + shaft_weight(x(5), x(7))
    write (*, 200) gears_limits(), shaft_limits(x(4), x(6), 16.9d6, 110d0, 1.5d0), &
      shaft_limits(x(5), x(7), 157.5d6, 85d0, 1.1d0)
  end select
100 format (1X, A, ' =', D13.6)
200 format (' LIMITS' / (4D13.6))

contains

  double precision function gears_weight()
    gears_weight = 0.7854d0 * x(1) * x(2)**2 * (3.3333d0 * x(3)**2 + 14.9334d0 * x(3) - 43.0934d0)
  end function

  function gears_limits() result(g)
    double precision :: g(5)
    g = [27 / (x(1) * x(2)**2 * x(3)), 397.5d0 / (x(1) * x(2)**2 * x(3)**2), x(2) * x(3) / 40, &
      5 * x(2) / x(1), x(1) / (12 * x(2))]
  end function

  double precision function shaft_weight(length, d)
    double precision :: length, d
    shaft_weight = d**2 * (7.4777d0 * d + 0.7854d0 * length - 1.508d0 * x(1))
  end function

  function shaft_limits(length, d, torsion, strength, slenderness) result(g)
    double precision :: length, d, torsion, strength, slenderness, g(3)
    g = [1.93d0 * length**3 / (x(2) * x(3) * d**4), &
      sqrt((745 * length / (x(2) * x(3)))**2 + torsion) / (strength * d**3), &
      (slenderness * d + 1.9d0) / length]
  end function
end program
