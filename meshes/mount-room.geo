// The room for an engine mount, in millimetres: a foot with four bolt holes, and an arm that overhangs to a pin.
// Write it with:  gmsh -0 mount-room.geo -o mount-room.step
SetFactory("OpenCASCADE");

Box(1) = {0, -36, 0, 72, 72, 8};
Point(101) = {0, -16, 0}; Point(102) = {72, -16, 0}; Point(103) = {122, -16, 36};
Point(104) = {122, -16, 64}; Point(105) = {56, -16, 64}; Point(106) = {0, -16, 24};
For i In {0:5}
  Line(101 + i) = {101 + i, 101 + (i + 1) % 6};
EndFor
Curve Loop(101) = {101:106}; Plane Surface(101) = {101};
Extrude {0, 32, 0} { Surface{101}; }
BooleanUnion(3) = { Volume{1}; Delete; }{ Volume{2}; Delete; };

For i In {0:3}
  Cylinder(10 + i) = {i < 2 ? 12 : 60, i % 2 ? 26 : -26, -1, 0, 0, 10, 4.5};
EndFor
Cylinder(14) = {106, -17, 48, 0, 34, 0, 8};
BooleanDifference(4) = { Volume{3}; Delete; }{ Volume{10:14}; Delete; };
