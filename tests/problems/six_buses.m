function mpc = six_buses
%SIX_BUSES A made-up grid with one of each thing that a case file may hold.
%   Bus 60 is isolated, bus 50 hangs on one line, and rows 4 of gen and 7 of branch are off.
mpc.version = '2';
mpc.baseMVA = 50;

%	bus	type	Pd	Qd	Gs	Bs	area	Vm	Va	baseKV	zone	Vmax	Vmin
mpc.bus = [
	20	2	30	10	0	0	1	1	0	220	1	1.08	0.92;
	10	3	0	0	0	0	1	1	5	220	1	1.08	0.92;
	30	1	70	20	2	8	1	1	0	220	1	1.08	0.92;
	60	4	15	5	0	0	1	1	0	220	1	1.08	0.92;
	40	1	60	15	0	0	1	1	0	110	1	1.08	0.92;
	50	1	10	2	0	0	1	1	0	110	1	1.08	0.92;
];

%	bus	Pg	Qg	Qmax	Qmin	Vg	mBase	status	Pmax	Pmin
mpc.gen = [
	10	50	0	60	-60	1	100	1	150	0;
	20	40	0	Inf	-Inf	1	100	1	120	10;
	20	12	0	0	0	1	100	1	12	12;
	40	0	0	50	-50	1	100	0	200	0;
	60	0	0	50	-50	1	100	1	200	0;
	40	10	0	20	-20	1	100	1	60	0;
];

%	from	to	r	x	b	rateA	rateB	rateC	ratio	angle	status	angmin	angmax
mpc.branch = [
	10	20	0.01	0.06	0.04	0	0	0	0	0	1	0	0;
	10	30	0.02	0.10	0.03	45	0	0	0	0	1	-360	360;
	20	30	0.02	0.12	0.02	90	0	0	0	0	1	-30	30;
	30	20	0.03	0.14	0.02	90	0	0	0	0	1	-30	30;
	30	40	0.005	0.08	0.01	90	0	0	0.97	-3	1	-30	30;
	20	40	0.03	0.15	0.02	90	0	0	0	0	1	-360	4;
	10	40	0.001	0.01	0	90	0	0	0	0	0	-30	30;
	40	50	0.02	0.08	0	90	0	0	0	0	1	-30	30;
	50	60	0.02	0.08	0	90	0	0	0	0	1	-30	30;
];

%	model	startup	shutdown	count	coefficients or points
mpc.gencost = [
	2	0	0	4	0.0001	0.01	10	100	0	0;
	1	0	0	3	0	0	50	750	120	2150;
	2	0	0	2	30	5	0	0	0	0;
	2	0	0	2	1	1000	0	0	0	0;
	2	0	0	2	1	1000	0	0	0	0;
	2	0	0	3	0.1	40	0	0	0	0;
];
