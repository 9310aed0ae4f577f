// The design space of a rocker, in millimetres: a plate with a pivot and a pin at each end.
// gmsh rocker-room.geo -0 -o rocker-room.step
SetFactory("OpenCASCADE");

Box(1) = {-56, -16, -10, 142, 50, 20};
Cylinder(2) = {0, 0, -11, 0, 0, 22, 7};
Cylinder(3) = {-46, 20, -11, 0, 0, 22, 4};
Cylinder(4) = {76, 0, -11, 0, 0, 22, 4};
BooleanDifference{Volume{1}; Delete;}{Volume{2, 3, 4}; Delete;}
