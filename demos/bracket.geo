// The bracket of elasticity.py. To mesh it: gmsh -2 -format msh22 bracket.geo
size = 0.5;
Point(1) = {0, 0, 0, size};
Point(2) = {1, 0, 0, size};
Point(3) = {1, 2, 0, size};
Point(4) = {4, 2, 0, size};
Point(5) = {4, 3, 0, size};
Point(6) = {2, 3, 0, size};
Point(7) = {0, 3, 0, size};
Point(8) = {2, 2, 0, size};

Line(1) = {1, 2};
Line(2) = {2, 3};
Line(3) = {3, 8};
Line(4) = {8, 6};
Line(5) = {6, 7};
Line(6) = {7, 1};
Line(7) = {8, 4};
Line(8) = {4, 5};
Line(9) = {5, 6};

Curve Loop(1) = {1, 2, 3, 4, 5, 6};
Curve Loop(2) = {7, 8, 9, -4};
Plane Surface(1) = {1};
Plane Surface(2) = {2};

Physical Surface("steel", 1) = {1};
Physical Surface("aluminium", 2) = {2};
Physical Curve("base", 11) = {1};
Physical Curve("tip", 12) = {8};
