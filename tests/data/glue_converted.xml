<GAP_f778089114b3_>
  <Potential label="GAP_f778089114b3_" init_args="Sum init_args_pot1={IP Glue label=GAP_f778089114b3_a_} init_args_pot2={IP GAP label=GAP_f778089114b3_}" />
  <Glue_params n_types="1" label="GAP_f778089114b3_a_">
    <per_type_data type="1" atomic_num="14">
      <density num_points="2" density_y1="0.0" density_yn="0.0" do_spline="T">
        <point a="0.0" rho="0.0" />
        <point a="0.1" rho="0.0" />
      </density>
      <potential_density num_points="2" y1="0.0" yn="0.0">
        <point rho="0.0" E="0.0" />
        <point rho="0.1" E="0.0" />
      </potential_density>
    </per_type_data>
    <per_pair_data type1="1" type2="1">
      <potential_pair num_points="7" y1="1e+50" yn="0.0">
        <point r="1.0" E="6.75" />
        <point r="1.5" E="3.90625" />
        <point r="2.0" E="2.0" />
        <point r="2.5" E="0.84375" />
        <point r="3.0" E="0.25" />
        <point r="3.5" E="0.03125" />
        <point r="4.0" E="0.0" />
      </potential_pair>
    </per_pair_data>
  </Glue_params>
  <GAP_params label="GAP_f778089114b3_" gap_version="1596837814">
    <GAP_data do_core="T" elements="Si">
      <e0 Z="14" value="-3.9700285870679854" />
    </GAP_data>
    <gpSparse label="GAP_f778089114b3_" n_coordinate="1" fitted="T">
      <gpCoordinates label="GAP_f778089114b3_1" dimensions="1" signal_variance="1.0" signal_mean="0.0" sparsified="T" n_permutations="1" n_sparseX="15" covariance_type="1">
        <theta>0.6</theta>
        <descriptor>distance_2b cutoff=4.0 cutoff_transition_width=1.0 Z1=14 Z2=14 n_exponents=1 exponents={1} tail_exponent=0 tail_range=1.0</descriptor>
        <permutation i="1">1</permutation>
        <sparseX i="1" alpha="12603.46847790009" sparseCutoff="1.0" sliced="T">
          <sparseX_slice start="1" end="1">2.349997482349514</sparseX_slice>
        </sparseX>
        <sparseX i="2" alpha="12309.023693492678" sparseCutoff="0.08656710226645198" sliced="T">
          <sparseX_slice start="1" end="1">3.8098784041423523</sparseX_slice>
        </sparseX>
        <sparseX i="3" alpha="-7947.173055308476" sparseCutoff="0.261451646349221" sliced="T">
          <sparseX_slice start="1" end="1">3.658310858018351</sparseX_slice>
        </sparseX>
        <sparseX i="4" alpha="-15043.223837414189" sparseCutoff="0.15197411810330597" sliced="T">
          <sparseX_slice start="1" end="1">3.7450616030672585</sparseX_slice>
        </sparseX>
        <sparseX i="5" alpha="-13333.062332858577" sparseCutoff="1.0" sliced="T">
          <sparseX_slice start="1" end="1">1.9188678998853166</sparseX_slice>
        </sparseX>
        <sparseX i="6" alpha="22875.128306843562" sparseCutoff="1.0" sliced="T">
          <sparseX_slice start="1" end="1">2.834602925237659</sparseX_slice>
        </sparseX>
        <sparseX i="7" alpha="15431.706350283584" sparseCutoff="1.0" sliced="T">
          <sparseX_slice start="1" end="1">1.9377197759912808</sparseX_slice>
        </sparseX>
        <sparseX i="8" alpha="19242.25316802941" sparseCutoff="0.5911988622566038" sliced="T">
          <sparseX_slice start="1" end="1">3.4416141570467818</sparseX_slice>
        </sparseX>
        <sparseX i="9" alpha="35518.41609186355" sparseCutoff="0.01681339259027831" sliced="T">
          <sparseX_slice start="1" end="1">3.9172186762716206</sparseX_slice>
        </sparseX>
        <sparseX i="10" alpha="6189.846781304995" sparseCutoff="1.0" sliced="T">
          <sparseX_slice start="1" end="1">2.1477568578738464</sparseX_slice>
        </sparseX>
        <sparseX i="11" alpha="-15076.362841082493" sparseCutoff="0.8055125665451803" sliced="T">
          <sparseX_slice start="1" end="1">3.2907574237381088</sparseX_slice>
        </sparseX>
        <sparseX i="12" alpha="-36455.92527103108" sparseCutoff="1.0" sliced="T">
          <sparseX_slice start="1" end="1">2.689120208488128</sparseX_slice>
        </sparseX>
        <sparseX i="13" alpha="-1988.2300419581873" sparseCutoff="0.11346251087526449" sliced="T">
          <sparseX_slice start="1" end="1">3.7812823776792843</sparseX_slice>
        </sparseX>
        <sparseX i="14" alpha="-19766.258915810682" sparseCutoff="1.0" sliced="T">
          <sparseX_slice start="1" end="1">2.221849543374172</sparseX_slice>
        </sparseX>
        <sparseX i="15" alpha="16156.470642799597" sparseCutoff="1.0" sliced="T">
          <sparseX_slice start="1" end="1">2.5584701577354854</sparseX_slice>
        </sparseX>
      </gpCoordinates>
    </gpSparse>
  </GAP_params>
</GAP_f778089114b3_>
