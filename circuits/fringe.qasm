OPENQASM 3.0;
include "stdgates.inc";
input float[64] lam;
input float[64] phi;
gate prepare_S _gate_q_0, _gate_q_1 {
  U(pi, 0, 0) _gate_q_0;
  U(pi/2, 0, 0) _gate_q_1;
}
gate prepare_D1 _gate_q_0 {
  h _gate_q_0;
}
gate prepare_D2 _gate_q_0, _gate_q_1 {
  ry(0.7297276562269661) _gate_q_0;
  cx _gate_q_0, _gate_q_1;
  U(1.1071487177940904, 2*pi, 0) _gate_q_0;
  U(1.1071487177940906, 0, -pi) _gate_q_1;
}
gate U2 _gate_q_0, _gate_q_1, _gate_q_2, _gate_q_3 {
  p(4*pi/3) _gate_q_2;
  cp(4*pi/3) _gate_q_0, _gate_q_2;
  p(2*pi/3) _gate_q_3;
  cp(2*pi/3) _gate_q_0, _gate_q_3;
}
gate rzz(p0) _gate_q_0, _gate_q_1 {
  cx _gate_q_0, _gate_q_1;
  rz(p0) _gate_q_1;
  cx _gate_q_0, _gate_q_1;
}
gate U1(lam) _gate_q_0, _gate_q_1, _gate_q_2 {
  rz(2*lam) _gate_q_2;
  rzz(2*lam) _gate_q_0, _gate_q_2;
  rzz((-2)*lam) _gate_q_1, _gate_q_2;
}
gate u_S _gate_q_0, _gate_q_1 {
  U(pi/2, pi/2, pi/2) _gate_q_0;
  U(pi/2, -pi/2, -pi) _gate_q_1;
  cx _gate_q_0, _gate_q_1;
  U(pi/2, -pi, -pi/2) _gate_q_0;
  U(2*pi/3, 2.526112944919406, -2.526112944919406) _gate_q_1;
  cx _gate_q_0, _gate_q_1;
  U(pi/2, -pi/2, pi/4) _gate_q_0;
  U(pi/4, 0, pi/2) _gate_q_1;
}
gate read_D1(phi) _gate_q_0 {
  rz(-phi) _gate_q_0;
  h _gate_q_0;
}
gate F3 _gate_q_0, _gate_q_1 {
  U(0.9060061215319527, -1.1161834126327, -1.7172177126591845) _gate_q_0;
  U(2.7824825782881364, 0.1825216081403176, 0.34107716745798156) _gate_q_1;
  cx _gate_q_0, _gate_q_1;
  U(2.3872378741217704, -pi, -pi/2) _gate_q_0;
  U(1.9667011967991592, 2.4129432598351457, -2.4129432598351457) _gate_q_1;
  cx _gate_q_0, _gate_q_1;
  U(2.2355865320578414, -1.717217712659183, -0.45461291416219485) _gate_q_0;
  U(1.506962935865375, -1.4008310886634934, 1.2171627893280004) _gate_q_1;
}
bit[1] d1;
bit[2] beta;
qubit[2] S;
qubit[1] D1;
qubit[2] D2;
prepare_S S[0], S[1];
prepare_D1 D1[0];
prepare_D2 D2[0], D2[1];
U2 S[0], S[1], D2[0], D2[1];
U1(lam) S[0], S[1], D1[0];
u_S S[0], S[1];
U2 S[0], S[1], D2[0], D2[1];
U1(lam) S[0], S[1], D1[0];
read_D1(phi) D1[0];
F3 D2[0], D2[1];
d1[0] = measure D1[0];
beta[0] = measure D2[0];
beta[1] = measure D2[1];
