// A wall bracket in millimetres: four bolts at x = 0, and a pin 110 mm out.
// Mesh it with:  gmsh -3 bracket.geo      (finer:  gmsh -3 -setnumber size 2.3 bracket.geo)
SetFactory("OpenCASCADE");
DefineConstant[ size = 3 ];

// The room that the part may take: a side view, cut to a plan that narrows towards the pin.
Point(1) = {0, -32, 0}; Point(2) = {110, -32, 16}; Point(3) = {110, -32, 44};
Point(4) = {12, -32, 90}; Point(5) = {0, -32, 90};
Point(6) = {0, -32, -1}; Point(7) = {12, -32, -1}; Point(8) = {96, -13, -1}; Point(9) = {125, -13, -1};
Point(10) = {125, 13, -1}; Point(11) = {96, 13, -1}; Point(12) = {12, 32, -1}; Point(13) = {0, 32, -1};
For i In {1:5}
  Line(i) = {i, i % 5 + 1};
EndFor
For i In {0:7}
  Line(6 + i) = {6 + i, 6 + (i + 1) % 8};
EndFor
Curve Loop(1) = {1:5}; Plane Surface(1) = {1};
Curve Loop(2) = {6:13}; Plane Surface(2) = {2};
Extrude {0, 64, 0} { Surface{1}; }
Extrude {0, 0, 92} { Surface{2}; }
BooleanIntersection(3) = { Volume{1}; Delete; }{ Volume{2}; Delete; };

// Each bolt has a boss, a hole, and room for a socket wrench.
For i In {0:3}
  y = (i % 2) * 40 - 20;
  z = i < 2 ? 14 : 77;
  Cylinder(10 + i) = {0, y, z, 10, 0, 0, 8.5};
  Cylinder(20 + i) = {-1, y, z, 12, 0, 0, 4.5};
  Cylinder(30 + i) = {10, y, z, 100, 0, 0, 8.5};
EndFor
Cylinder(14) = {110, -13, 30, 0, 26, 0, 14};
Cylinder(24) = {110, -14, 30, 0, 28, 0, 8};
BooleanDifference(4) = { Volume{3}; Delete; }{ Volume{10:14, 30:33}; };
Recursive Delete { Volume{30:33}; }
bosses() = BooleanDifference{ Volume{10:14}; Delete; }{ Volume{20:24}; Delete; };
BooleanFragments{ Volume{4, bosses()}; Delete; }{}

bolts() = {};
For i In {0:3}
  y = (i % 2) * 40 - 20;
  z = i < 2 ? 14 : 77;
  bolts() += Surface In BoundingBox{-1, y - 5, z - 5, 11, y + 5, z + 5};
EndFor
Physical Volume("body") = {4};
Physical Volume("bosses") = {bosses()};
Physical Surface("bolts") = {bolts()};
Physical Surface("pin") = Surface In BoundingBox{101, -14, 21, 119, 14, 39};

Mesh.MeshSizeMin = size;
Mesh.MeshSizeMax = size;
