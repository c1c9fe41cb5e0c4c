C     WINGBOX: mass and stresses of a tapered wing box in three bays.
C
C     Usage: wingbox DECK, which writes wingbox.out. The cards are:
C       1  title                                              (A60)
C       2  span (m), area (m2), thickness ratio, mass (kg)    (4F10.0)
C       3  skin thickness of each bay, root first (m)         (3E12.0)
C     materials.dat holds the density (kg/m3) and Young's modulus (Pa).
      PROGRAM WINGBOX
      IMPLICIT DOUBLE PRECISION (A-H, O-Z)
      PARAMETER (TAPER = 0.3D0, ULT = 3.75D0, G = 9.80665D0)
      DIMENSION SKIN(3), BEND(3), SIGMA(3)
      CHARACTER*60 TITLE
      CHARACTER*256 DECK
      CALL GETARG(1, DECK)
      OPEN (1, FILE=DECK, STATUS='OLD')
      READ (1, '(A60 / 4F10.0 / 3E12.0)') TITLE, B, S, TC, GROSS, SKIN
      OPEN (2, FILE='materials.dat', STATUS='OLD')
      READ (2, *)
      READ (2, *) RHO, E
      IF (MIN(B, S, TC, GROSS) .LE. 0) STOP 'ERROR IN CARD 2'
C     Lift is spread like the chord. Each bay is sized at its inner end.
      HALF = B / 2
      ROOT = 2 * S / (B * (1 + TAPER))
      RUN = ULT * G * GROSS / (HALF * (1 + TAPER))
      COVERS = 0
      TIP = 0
      DO 10 I = 1, 3
         OUT = (4 - I) / 3.D0
         CHORD = ROOT * (TAPER + (1 - TAPER) * OUT)
         WIDTH = 0.45D0 * CHORD
         DEPTH = 0.9D0 * TC * CHORD
         BEND(I) = RUN * (HALF * OUT)**2
     &           * (TAPER / 2 + (1 - TAPER) * OUT / 6)
         SIGMA(I) = BEND(I) / (WIDTH * DEPTH * SKIN(I))
         COVERS = COVERS + 4 * RHO * WIDTH * SKIN(I) * HALF / 3
         TIP = TIP + 2 * SIGMA(I) / (E * DEPTH)
     &       * HALF**2 * (OUT - 1 / 6.D0) / 3
   10 CONTINUE
C     Spars, ribs and joints go with the covers; flaps with the area.
      TOTAL = 1.3D0 * COVERS + 25 * S
      OPEN (3, FILE='wingbox.out')
      WRITE (3, 100) TITLE, (I, BEND(I), SIGMA(I), I = 1, 3), TIP, TOTAL
  100 FORMAT ('1', A60 // ' VON MISES'
     &        / ' BAY       MOMENT       STRESS' / 3(I4, 2D13.6 /)
     &        / ' TIP DEFLECTION = ', D12.6, ' M'
     &        / ' TOTAL MASS = ', D12.6, ' KG')
      END
