// An O-grid around a NACA0012 aerofoil of chord 1, with its leading edge at the origin.
// Make it with:  gmsh -2 naca0012.geo
// Change a size with, for example:  gmsh -2 naca0012.geo -setnumber around 64 -o fine.msh

DefineConstant[
  around = 48,  // cells around the aerofoil; even
  radial = 16,  // cells from it to the far field
  first = 0.01, // thickness of the cells on the wall, at mid-chord
  far_radius = 150,
  order = 4
];

// The grid lines are nearly those of elliptic coordinates: an angle from the trailing edge, and xi.
far_xi = Log(4 * far_radius);
growth = 2;
For step In {1:200}
  growth = (1 + (growth - 1) * far_xi / (2 * first))^(1 / radial);
EndFor

// The thickness formula is continued until it closes here, and then scaled to a chord of 1.
closed = 1.008930411365;

// Gmsh curves only the edges that lie on a curve of the model, so each has its own: the Bézier
// curve through five of its points. Entity n is at column n % 1000 of ring n / 1000 - 1.
For j In {0:radial}
  xi = far_xi * (growth^j - 1) / (growth^radial - 1);
  ring = 1000 * (j + 1);
  For i In {0:around - 1}
    For k In {0:4}
      angle = 2 * Pi * (i + k / 4) / around;
      s = Sqrt(closed) * Fabs(Cos(angle / 2));
      thickness_over_s = 0.6 * (0.2969 - 0.1260 * s - 0.3516 * s^3 + 0.2843 * s^5 - 0.1015 * s^7);
      flatness = thickness_over_s / Sqrt(closed) / Max(Sin(angle / 2), 1e-6);
      near = 1 - xi / far_xi;
      wall_xi = near * Log((1 + flatness) / (1 - flatness)) / 2 * (Sin(angle / 2) > 1e-6);
      xs[k] = 0.5 + 0.5 * Cosh(xi + wall_xi) / Cosh(wall_xi) * Cos(angle);
      ys[k] = 0.5 * Sinh(xi + wall_xi) / Cosh(wall_xi) * Sin(angle);
      xs[k] += 0.2 * xi * near * (Sin(angle / 2) - 1)^4; // no slivers at the trailing edge
    EndFor
    n = ring + i;
    Point(n) = {xs[0], ys[0], 0};
    For k In {1:3}
      w[] = {-13, 48, -36, 16, -3, 26 / 3, -128 / 3, 80, -128 / 3, 26 / 3, -3, 16, -36, 48, -13};
      x = 0;
      y = 0;
      For m In {0:4}
        x += w[5 * k - 5 + m] * xs[m] / 12;
        y += w[5 * k - 5 + m] * ys[m] / 12;
      EndFor
      Point(n + k * 1e6) = {x, y, 0};
    EndFor
  EndFor
  For i In {0:around - 1}
    n = ring + i;
    Bezier(n) = {n, n + 1e6, n + 2e6, n + 3e6, ring + (i + 1) % around};
    If (j > 0)
      Line(n + 1e6) = {n - 1000, n};
    EndIf
  EndFor
  For i In {0:around * (j > 0) - 1}
    n = ring + i;
    Curve Loop(n) = {n + 1e6, n, -(ring + (i + 1) % around + 1e6), -(n - 1000)};
    Surface(n) = {n};
  EndFor
EndFor
Transfinite Curve{:} = 2;
Transfinite Surface{:};
Recombine Surface{:};

Physical Curve("aerofoil", 1) = {1000:1000 + around - 1};
Physical Curve("far field", 2) = {ring:ring + around - 1};
Physical Surface("gas", 1) = {Surface{:}};

Mesh.ElementOrder = order;
